CARGO ?= cargo

# Each file in mk/ adds its own targets, the Debian packages that its tests need, and any targets that
# `make test` runs before the workspace's tests, or that `make lint` runs too.
TEST_PACKAGES = build-essential git shellcheck
TEST_FIRST =
LINT_TOO =
# Most tests wait for a proxy, so more of them than there are cores can run at once.
TEST_THREADS ?= $(shell echo $$((2 * $$(nproc))))

.DEFAULT_GOAL := build
.PHONY: build test lint help

include $(wildcard mk/*.mk)

build: ## build the daemon and the Squid plugin into target/release
	$(CARGO) build --release --locked --workspace

test: ## install what the tests need, then run the linters and every test
	integration/packaging/need-packages $(sort $(TEST_PACKAGES))
	$(MAKE) lint
	$(CARGO) build --locked --workspace --all-targets
	$(if $(TEST_FIRST),$(MAKE) $(TEST_FIRST))
	$(CARGO) test --locked --workspace -- --test-threads $(TEST_THREADS)

lint: $(LINT_TOO) ## run rustfmt, clippy and shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
	git grep -lIE '^#!.*[/ ](ba)?sh$$' -- ':!*.md' ':!*.rs' | xargs shellcheck

help: ## list these targets
	@sed -n 's/^\([a-z0-9-]*\):.*## \(.*\)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 20
