.PHONY: bench auto-tables paper-tables

PEER_VENV = $(CURDIR)/target/libcachesim
CARGO_BENCH = $(CARGO) bench --locked --workspace --features internals --bench

bench: ## measure speed and memory beside the peers (PARTS="events memory" for some of it)
	integration/packaging/need-packages build-essential libglib2.0-0 python3-venv redis-server squid
	test -d $(PEER_VENV) || python3 -m venv $(PEER_VENV)
	$(PEER_VENV)/bin/pip install --quiet libcachesim==0.3.5
	$(CARGO) build --release --locked --workspace --features internals
	BENCH_PYTHON=$(PEER_VENV)/bin/python $(CARGO_BENCH) speed -- $(PARTS)

auto-tables: ## print what auto earns on real and generated traffic (PARTS="traces generated aging")
	$(CARGO_BENCH) quality -- $(or $(PARTS),traces generated aging)

paper-tables: ## repeat each paper's main comparison (PARTS="aging recovery origins" for LPPB-R's aging)
	$(CARGO_BENCH) quality -- $(or $(PARTS),papers)
