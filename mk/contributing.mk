.PHONY: test-quick deny

# The same packages as in `make test`, so that the two share one build.
QUICK_TEST = $(CARGO) test --locked --workspace
NEEDS_MORE = doctor:: monitoring:: top:: proxies:: published:: object_of_squid full_disk

test-quick: ## the tests that need no root, no proxy and no package
	$(QUICK_TEST) --lib --test client --test grammar
	$(QUICK_TEST) --test daemon --test simulate -- $(addprefix --skip ,$(NEEDS_MORE))

DENY_CHECKS = advisories bans licenses sources

deny: export PATH := $(PATH):$(CURDIR)/target/tools/bin
deny: ## check the dependencies against deny.toml (DENY_CHECKS="bans licenses sources" needs no advisory database)
	command -v cargo-deny >/dev/null || $(CARGO) install --locked --root target/tools cargo-deny@0.20.2
	for workspace in . integration/nginx integration/varnish; do \
		$(CARGO) deny --locked --manifest-path $$workspace/Cargo.toml --config "$(CURDIR)/deny.toml" check \
			-A unnecessary-skip -A unmatched-skip -A unmatched-skip-root -A advisory-not-detected $(DENY_CHECKS) || exit; \
	done
