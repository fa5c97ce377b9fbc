NGINX_PACKAGES = build-essential libclang-dev nginx nginx-dev
TEST_PACKAGES += $(NGINX_PACKAGES)
DEBUG_MODULES += nginx-module-debug
RELEASE_MODULES += nginx-module
TEST_FIRST += nginx-unit-tests
LINT_TOO += nginx-lint

.PHONY: nginx-headers nginx-module nginx-module-debug nginx-unit-tests nginx-lint test-nginx-sid

NGINX_TARGET = $(abspath $(or $(CARGO_TARGET_DIR),target))
# For another nginx than Debian's, set this to the objs folder of its configured source.
NGINX_BUILD_DIR ?= $(NGINX_TARGET)/nginx/objs
NGINX_CARGO = cd integration/nginx && \
	NGINX_BUILD_DIR="$(NGINX_BUILD_DIR)" CARGO_TARGET_DIR="$(NGINX_TARGET)" $(CARGO)

nginx-headers:
ifeq ($(origin NGINX_BUILD_DIR),file)
	integration/packaging/need-packages $(NGINX_PACKAGES)
	integration/nginx/headers "$(NGINX_TARGET)/nginx"
endif

nginx-module: nginx-headers ## build the nginx module, target/release/libevictd_nginx.so
	$(NGINX_CARGO) build --release --locked

nginx-module-debug: nginx-headers
	$(NGINX_CARGO) build --locked

nginx-unit-tests: nginx-headers
	$(NGINX_CARGO) test --locked

nginx-lint: nginx-headers
	$(NGINX_CARGO) fmt --check
	$(NGINX_CARGO) clippy --locked --all-targets -- -D warnings

test-nginx-sid: ## run the nginx module's tests against Debian unstable's nginx, in a debootstrap tree (root)
	tests/modules/debian sid
