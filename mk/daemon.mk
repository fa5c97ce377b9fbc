TEST_PACKAGES += mount prometheus squid systemd tmux util-linux

.PHONY: crash-test
crash-test: ## kill -9 the daemon 200 times, often during a snapshot, and check each restart
	EVICTD_CRASHES=200 $(CARGO) test --locked --workspace --test daemon crashes -- --nocapture
