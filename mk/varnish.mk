VMOD_PACKAGES = build-essential libclang-dev libvarnishapi-dev pkg-config python3
TEST_PACKAGES += $(VMOD_PACKAGES) varnish
DEBUG_MODULES += vmod-debug
RELEASE_MODULES += vmod
TEST_FIRST += vmod-unit-tests
LINT_TOO += vmod-lint

.PHONY: vmod-headers vmod vmod-debug vmod-unit-tests vmod-lint

VMOD_CARGO = cd integration/varnish && \
	CARGO_TARGET_DIR="$(abspath $(or $(CARGO_TARGET_DIR),target))" $(CARGO)

# For another Varnish than Debian's, set PKG_CONFIG_PATH to the folder of its varnishapi.pc.
vmod-headers:
	$(if $(PKG_CONFIG_PATH),,integration/packaging/need-packages $(VMOD_PACKAGES))

vmod: vmod-headers ## build the Varnish module, target/release/libvmod_evictd.so
	$(VMOD_CARGO) build --release --locked

vmod-debug: vmod-headers
	$(VMOD_CARGO) build --locked

vmod-unit-tests: vmod-headers
	$(VMOD_CARGO) test --locked

vmod-lint: vmod-headers
	$(VMOD_CARGO) fmt --check
	$(VMOD_CARGO) clippy --locked --all-targets -- -D warnings
