TEST_PACKAGES += nginx varnish squid socat systemd

.PHONY: attach-replay
attach-replay: ## Replay bu95-b19 through nginx, Varnish and Squid, with and without their adapters
	integration/packaging/need-packages nginx varnish squid
	$(CARGO) build --locked --workspace --bins --examples
	target/debug/examples/attach_replay target/debug/evictd $(or $(POLICY),auto:goal=hits) $(REQUESTS)
