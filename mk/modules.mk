# mk/nginx.mk and mk/varnish.mk add to DEBUG_MODULES and RELEASE_MODULES. They are read after this
# file, so the lists are used in recipes only.
TEST_FIRST += debug-modules

.PHONY: debug-modules release-modules demo module-tools module-replay test-modules-debian13

PROXY = squid
MODULE_OF_nginx = nginx-module
MODULE_OF_varnish = vmod
MODULE_TRIAL = $(SQUID_RUN)/module_trial $(PROXY)

debug-modules:
	$(MAKE) $(DEBUG_MODULES)

release-modules:
	integration/packaging/need-packages nginx varnish
	$(MAKE) $(RELEASE_MODULES)

bench: release-modules

module-tools:
	$(if $(MODULE_OF_$(PROXY)),,$(error name a proxy with a module: PROXY=nginx or PROXY=varnish))
	integration/packaging/need-packages $(PROXY)
	$(MAKE) $(MODULE_OF_$(PROXY))
	$(CARGO) build --release --locked --workspace --bins --example module_trial

demo: ## two proxies side by side, one attached to evictd as it runs (PROXY=squid|nginx|varnish, TRACE=file.csv)
ifeq ($(PROXY),squid)
demo: squid-demo
else
demo: module-tools
	@$(MODULE_TRIAL) demo $(if $(TRACE),"$$TRACE")
endif

module-replay: module-tools ## replay bu95-b19 with and without the module (PROXY=nginx|varnish)
	@$(MODULE_TRIAL) replay $(or $(POLICY),auto:goal=hits) $(REQUESTS)

test-modules-debian13: ## run the modules' tests against Debian 13's nginx and Varnish, in a debootstrap tree (root)
	tests/modules/debian 13
