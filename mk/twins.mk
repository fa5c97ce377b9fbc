.PHONY: twins squid-soak module-soak

# PROXY has a default for the other targets, which does not hold here.
TWINS_PROXIES = $(if $(filter file,$(origin PROXY)),squid nginx varnish,$(PROXY))

twins: ## seeded scenarios through a stock proxy and one with evictd (PROXY=, SEEDS=1-50, JOBS=6, FLAGS=--help)
	integration/packaging/need-packages build-essential $(TWINS_PROXIES)
	$(MAKE) build $(foreach proxy,$(TWINS_PROXIES),$(MODULE_OF_$(proxy)))
	$(CARGO) build --release --locked --workspace --example twins
	@$(SQUID_RUN)/twins $(addprefix --proxy ,$(TWINS_PROXIES)) \
		$(addprefix --seeds ,$(SEEDS)) $(addprefix --jobs ,$(JOBS)) $(FLAGS)

# A soak is one long scenario. Each proxy takes those of these features that it has.
SOAK_FEATURES = soak,aufs,slices,lock,use-stale,background-update,workers,grace,esi,nuke-limit,bans,purges,$\
	mixed-lifetimes,private,conditional,head,ranges,vary,chunked,parallel
SOAK = twins SEEDS=1 FLAGS="--only $(SOAK_FEATURES) --rate 100 --seconds $$(($(SOAK_MINUTES) * 60)) --once --no-shrink"

squid-soak: SOAK_MINUTES ?= 30
squid-soak: ## 30 minutes of traffic with swaps, daemon kills and reconfigures
	$(MAKE) PROXY=squid $(SOAK)

module-soak: SOAK_MINUTES = 15
module-soak: ## 15 minutes of traffic with swaps, daemon kills and reloads (PROXY=nginx|varnish)
	$(if $(MODULE_OF_$(PROXY)),,$(error name a proxy with a module: PROXY=nginx or PROXY=varnish))
	$(MAKE) PROXY=$(PROXY) $(SOAK)
