.PHONY: twins

# PROXY has a default for the other targets, which does not hold here.
TWINS_PROXIES = $(if $(filter file,$(origin PROXY)),squid nginx varnish,$(PROXY))

twins: ## seeded scenarios through a stock proxy and one with evictd (PROXY=, SEEDS=1-50, JOBS=6, FLAGS=--help)
	scripts/need-packages build-essential $(TWINS_PROXIES)
	$(MAKE) build $(foreach proxy,$(TWINS_PROXIES),$(MODULE_OF_$(proxy)))
	$(CARGO) build --release --locked --workspace --example twins
	@$(SQUID_RUN)/twins $(addprefix --proxy ,$(TWINS_PROXIES)) \
		$(addprefix --seeds ,$(SEEDS)) $(addprefix --jobs ,$(JOBS)) $(FLAGS)
