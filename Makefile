# `make help` lists each target that has a `##` comment, under the `##@` heading above it.

CARGO ?= cargo
PREFIX ?= /usr/local
# The proxy of `make demo` and of the targets that need a module.
PROXY = squid

TARGET_DIR = $(abspath $(or $(CARGO_TARGET_DIR),target))
RELEASE_DIR = $(or $(CARGO_TARGET_DIR),target)/release
PACKAGING = integration/packaging
NEED = $(PACKAGING)/need-packages

NGINX_PACKAGES = build-essential libclang-dev libpcre2-dev zlib1g-dev
VMOD_PACKAGES = build-essential libclang-dev pkg-config python3
TEST_PACKAGES = $(sort $(NGINX_PACKAGES) $(VMOD_PACKAGES) acl apparmor dpkg-dev git libvarnishapi-dev lintian mount nginx nginx-dev prometheus rpm \
	shellcheck socat squid systemd tmux util-linux varnish)
# Most tests wait for a proxy, so more of them than there are cores can run at once.
TEST_THREADS ?= $(shell echo $$((2 * $$(nproc))))

# The target that builds each proxy's module. Squid's plugin is part of `make build`.
MODULE_OF_nginx = nginx-module
MODULE_OF_varnish = vmod
REQUIRE_MODULE_PROXY = $(if $(MODULE_OF_$(PROXY)),,$(error name a proxy with a module: PROXY=nginx or PROXY=varnish))

# Followed by `/NAME`, runs that example with a temporary folder that goes away even after Ctrl-C.
EXAMPLES = export TMPDIR=$$(mktemp -d) && chmod 755 "$$TMPDIR" && \
	trap 'rm -rf "$$TMPDIR"' EXIT && trap 'sleep 2; exit 130' INT TERM && target/release/examples

.DEFAULT_GOAL := build

##@ To begin with

.PHONY: build demo test install deb help squid-demo

build: ## build the daemon and the Squid plugin into target/release
	$(CARGO) build --release --locked --workspace

demo: ## two proxies side by side, one attached to evictd as it runs (PROXY=squid|nginx|varnish, TRACE=file.csv)
ifeq ($(PROXY),squid)
demo: squid-demo
else
demo: module-tools
	@$(EXAMPLES)/module_trial $(PROXY) demo $(if $(TRACE),"$$TRACE")
endif

squid-demo: squid-tools
	@$(EXAMPLES)/squid_demo $(if $(TRACE),"$$TRACE")

test: ## install what the tests need, then run the linters and every test
	$(NEED) $(TEST_PACKAGES)
	$(MAKE) lint
	$(CARGO) build --locked --workspace --lib --bins --tests --examples
	$(MAKE) debug-modules nginx-unit-tests vmod-unit-tests
	$(CARGO) test --locked --workspace -- --test-threads $(TEST_THREADS)

# Under sudo, `make build` beforehand has done its part. Root often has no cargo, and with one it would
# build everything again and leave files that the user cannot replace.
BUILT_BEFORE_SUDO = $(and $(SUDO_USER),$(wildcard $(RELEASE_DIR)/evictd))
install: $(if $(BUILT_BEFORE_SUDO),,$(if $(shell command -v $(CARGO)),build)) ## install under DESTDIR and PREFIX (/usr/local)
	DESTDIR="$(DESTDIR)" PREFIX="$(PREFIX)" $(PACKAGING)/install "$(RELEASE_DIR)"

# The guides name the packages by a pattern, which an earlier version must not match too.
deb: build deb-nginx deb-varnish ## build the Debian packages into target/debian
	$(NEED) dpkg-dev
	rm -f target/debian/evictd_*.deb
	$(PACKAGING)/build-deb "$(RELEASE_DIR)" target/debian

help: ## list these targets
	@sed -n 's/^##@ \(.*\)/\n\1/p; s/^\([a-z0-9-]*\):.*## \(.*\)/  \1\t\2/p' $(MAKEFILE_LIST) | expand -t 26

##@ Modules and other packages

.PHONY: nginx-headers nginx-module nginx-module-debug vmod-headers vmod vmod-debug debug-modules release-modules
.PHONY: install-vmod deb-nginx deb-varnish rpm

# The nginx at hand is NGINX_PROGRAM, by default the one on the PATH, and NGINX_SOURCE has its source, by default
# Debian's nginx-dev. To build for any other, set NGINX_BUILD_DIR to the objs folder of its configured source.
export NGINX_PROGRAM NGINX_SOURCE
NGINX_BUILD_DIR ?= $(TARGET_DIR)/nginx/objs
IS_NGINX_AT_HAND = $(filter file,$(origin NGINX_BUILD_DIR))
NGINX_CARGO = cd integration/nginx && NGINX_BUILD_DIR="$(NGINX_BUILD_DIR)" CARGO_TARGET_DIR="$(TARGET_DIR)" $(CARGO)
CHECK_LOAD = $(PACKAGING)/modules/check-load

nginx-headers:
ifneq ($(IS_NGINX_AT_HAND),)
	$(NEED) $(NGINX_PACKAGES) $(if $(NGINX_PROGRAM)$(NGINX_SOURCE),,nginx nginx-dev)
	integration/nginx/headers "$(TARGET_DIR)/nginx"
endif

nginx-module: nginx-headers ## build target/release/libevictd_nginx.so (NGINX_PROGRAM=file, NGINX_SOURCE=folder or tarball)
	$(NGINX_CARGO) build --release --locked
	$(if $(IS_NGINX_AT_HAND),$(CHECK_LOAD) nginx "$(TARGET_DIR)/release")

nginx-module-debug: nginx-headers
	$(NGINX_CARGO) build --locked
	$(if $(IS_NGINX_AT_HAND),$(CHECK_LOAD) nginx "$(TARGET_DIR)/debug")

# For a Varnish that pkg-config does not find, set PKG_CONFIG_PATH to the folder of its varnishapi.pc or vinylapi.pc.
VARNISH_VARIABLE = $(CURDIR)/integration/varnish/variable
IS_VARNISH_AT_HAND = $(if $(PKG_CONFIG_PATH),,$(wildcard /usr/sbin/varnishd /usr/sbin/vinyld))
VMOD_CARGO = cd integration/varnish && CARGO_TARGET_DIR="$(TARGET_DIR)" \
	VARNISH_ABI_CHECKSUM="$$(cksum "$$($(VARNISH_VARIABLE) pkgincludedir)/vmod_abi.h")" $(CARGO)

vmod-headers:
	$(if $(PKG_CONFIG_PATH),,$(NEED) $(VMOD_PACKAGES))
	$(VARNISH_VARIABLE) vmoddir >/dev/null || $(NEED) libvarnishapi-dev

vmod: vmod-headers ## build the module for Varnish or Vinyl Cache, target/release/libvmod_evictd.so
	$(VMOD_CARGO) build --release --locked
	$(if $(IS_VARNISH_AT_HAND),$(CHECK_LOAD) varnish "$(TARGET_DIR)/release")

vmod-debug: vmod-headers
	$(VMOD_CARGO) build --locked

install-vmod: ## after `make vmod`, put the module and its VCL where Varnish looks for them, under DESTDIR
	install -D -m 644 -t "$(DESTDIR)$$($(VARNISH_VARIABLE) vmoddir)" "$(RELEASE_DIR)/libvmod_evictd.so"
	install -D -m 644 -t "$(DESTDIR)$$($(VARNISH_VARIABLE) vcldir)" integration/varnish/evictd-vmod.vcl

debug-modules: nginx-module-debug vmod-debug

release-modules:
	$(NEED) nginx varnish
	$(MAKE) nginx-module vmod

deb-nginx: build nginx-module
deb-varnish: build vmod
deb-nginx deb-varnish: deb-%:
	$(NEED) dpkg-dev $*
	rm -f target/debian/*$**_*.deb
	$(PACKAGING)/modules/build-deb $* "$(RELEASE_DIR)" target/debian

rpm: build ## build a package for RHEL and its kin into target/rpm
	command -v rpmbuild >/dev/null || $(NEED) rpm
	rm -f target/rpm/evictd-*.rpm
	$(PACKAGING)/build-rpm "$(RELEASE_DIR)" target/rpm

##@ Checks for a change

.PHONY: test-quick test-traces lint nginx-lint vmod-lint nginx-unit-tests vmod-unit-tests twins deny

# The same packages as in `make test`, so that the two share one build.
QUICK_TEST = $(CARGO) test --locked --workspace
NEEDS_MORE = doctor:: monitoring:: top:: proxies:: object_of_squid full_disk

test-quick: ## the tests that need no root, no proxy and no package
	$(QUICK_TEST) --lib --test client --test grammar
	$(QUICK_TEST) --test daemon --test simulate -- $(addprefix --skip ,$(NEEDS_MORE))

test-traces: ## the tests that need the real traces, in EVICTD_TRACES or ../shared/traces
	$(QUICK_TEST) --test simulate -- --ignored

lint: nginx-lint vmod-lint ## run rustfmt, clippy and shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
	git grep -lIE '^#!.*[/ ](ba)?sh$$' -- ':!*.md' ':!*.rs' | xargs shellcheck

nginx-lint: nginx-headers
	$(NGINX_CARGO) fmt --check
	$(NGINX_CARGO) clippy --locked --all-targets -- -D warnings

vmod-lint: vmod-headers
	$(VMOD_CARGO) fmt --check
	$(VMOD_CARGO) clippy --locked --all-targets -- -D warnings

nginx-unit-tests: nginx-headers
	$(NGINX_CARGO) test --locked

vmod-unit-tests: vmod-headers
	$(VMOD_CARGO) test --locked

# All three proxies, unless the caller names one.
PROXIES = $(if $(filter file,$(origin PROXY)),squid nginx varnish,$(PROXY))

twins: ## seeded scenarios through a stock proxy and one with evictd (PROXY=, SEEDS=1-50, JOBS=6, FLAGS=--help)
	$(NEED) build-essential $(PROXIES)
	$(MAKE) build $(foreach proxy,$(PROXIES),$(MODULE_OF_$(proxy)))
	$(CARGO) build --release --locked --workspace --example twins
	@$(EXAMPLES)/twins $(addprefix --proxy ,$(PROXIES)) \
		$(addprefix --seeds ,$(SEEDS)) $(addprefix --jobs ,$(JOBS)) $(FLAGS)

DENY_CHECKS = advisories bans licenses sources

deny: export PATH := $(PATH):$(CURDIR)/target/tools/bin
deny: ## check the dependencies against deny.toml (DENY_CHECKS="bans licenses sources" needs no advisory database)
	command -v cargo-deny >/dev/null || $(CARGO) install --locked --root target/tools cargo-deny@0.20.2
	for workspace in . integration/nginx integration/varnish; do \
		$(CARGO) deny --locked --manifest-path $$workspace/Cargo.toml --config "$(CURDIR)/deny.toml" check \
			-A unnecessary-skip -A unmatched-skip -A unmatched-skip-root -A advisory-not-detected $(DENY_CHECKS) || exit; \
	done

##@ Long tests

.PHONY: crash-test fuzz squid-soak module-soak test-boot test-newcomer test-containers test-cargo-install test-previous-release

crash-test: ## kill -9 the daemon 200 times, often during a snapshot, and check each restart
	EVICTD_CRASHES=200 $(CARGO) test --locked --workspace --test daemon crashes -- --nocapture

FUZZ_SECONDS ?= 600

fuzz: ## fuzz the protocol parser, log readers and snapshot loader (FUZZ_SECONDS each, FUZZ_TARGETS)
	$(NEED) g++ socat zstd xz-utils bzip2
	CARGO="$(CARGO)" tests/fuzz/run $(FUZZ_SECONDS) $(FUZZ_TARGETS)

# A soak is one long scenario of the twin trial. Each proxy takes those of these features that it has.
# With background-update beside slices, the nginx module would suspend itself and name no victim.
SOAK_FEATURES = soak,aufs,slices,lock,use-stale,workers,grace,esi,nuke-limit,bans,purges,$\
	mixed-lifetimes,private,conditional,head,ranges,vary,chunked,parallel
SOAK = twins SEEDS=1 FLAGS="--only $(SOAK_FEATURES) --rate 100 --seconds $$(($(SOAK_MINUTES) * 60)) --once --no-shrink"

squid-soak: SOAK_MINUTES ?= 30
squid-soak: ## 30 minutes of traffic with swaps, daemon kills and reconfigures
	$(MAKE) PROXY=squid $(SOAK)

module-soak: SOAK_MINUTES = 15
module-soak: ## 15 minutes of traffic with swaps, daemon kills and reloads (PROXY=nginx|varnish)
	$(REQUIRE_MODULE_PROXY)
	$(MAKE) PROXY=$(PROXY) $(SOAK)

# Earlier releases are built from the history. The boot test upgrades from the first.
RELEASED_COMMIT = 4fdd4c2
RELEASED_DIR = $(CURDIR)/target/released-$(RELEASED_COMMIT)
RELEASED_BUILD = $(addprefix $(RELEASED_DIR)/target/release/,evictd libevictd_squid.so)
PREVIOUS_COMMIT = 784125c
PREVIOUS_DIR = $(CURDIR)/target/released-$(PREVIOUS_COMMIT)
PREVIOUS_BUILD = $(PREVIOUS_DIR)/target/release

# $(call unpack,COMMIT,FOLDER)
define unpack
$(NEED) build-essential git
mkdir -p $(2)
git archive --output $(2)/source.tar $(1)
tar -x -C $(2) -f $(2)/source.tar
endef

$(RELEASED_BUILD) &:
	$(call unpack,$(RELEASED_COMMIT),$(RELEASED_DIR))
	cd $(RELEASED_DIR) && $(CARGO) build --release --locked --workspace --target-dir target

$(PREVIOUS_BUILD)/evictd-vmod.vcl:
	$(call unpack,$(PREVIOUS_COMMIT),$(PREVIOUS_DIR))
	CARGO_TARGET_DIR=$(PREVIOUS_DIR)/target $(MAKE) -C $(PREVIOUS_DIR) build nginx-module vmod
	cp $(PREVIOUS_DIR)/integration/varnish/evictd-vmod.vcl $@

test-boot: build ## as root: boot systemd in a container, then install, use, upgrade and remove the packages (SCENARIOS="plugin upgrade")
	$(NEED) dpkg-dev debootstrap
	RELEASED_DIR="$(RELEASED_DIR)" $(PACKAGING)/boot-test/run "$(RELEASE_DIR)" "$(SCENARIOS)"
ifneq ($(filter modules,$(or $(SCENARIOS),modules)),)
test-boot: nginx-module vmod
endif
ifneq ($(filter upgrade,$(or $(SCENARIOS),upgrade)),)
test-boot: $(RELEASED_BUILD)
endif

test-newcomer: ## as root: run `make demo` and `make test` in a fresh Debian under systemd, and see that no service is left
	$(NEED) debootstrap git
	$(PACKAGING)/boot-test/run-newcomer $(TEST_PACKAGES)

test-containers: ## build each proxy's image with podman, then try it and its replacement (PROXY=, PROFILE=release, PODMAN=)
	$(NEED) mmdebstrap podman uidmap
	$(CARGO) build --locked --workspace --example container_trial
	integration/containers/test "$(TARGET_DIR)/debug/examples/container_trial" $(PROXIES)

test-cargo-install: ## install the committed tree with cargo install --git, and try the result
	CARGO="$(CARGO)" $(PACKAGING)/test-cargo-install

# A proxy keeps its plugin until it restarts, and a plugin may be upgraded before the daemon. Each origin
# has to get fewer requests than a stock proxy's, which shows that the daemon chose the victims.
MIXED_TRIAL = twins SEEDS=1 FLAGS="--only validators,ufs --rules 1 --least-gain 2 --no-shrink $(1)"

test-previous-release: $(PREVIOUS_BUILD)/evictd-vmod.vcl ## run the last release's plugins against this daemon, and the reverse
	$(MAKE) $(call MIXED_TRIAL,--libs $(PREVIOUS_BUILD))
	$(MAKE) $(call MIXED_TRIAL,--evictd $(PREVIOUS_BUILD)/evictd --libs $(abspath $(RELEASE_DIR)))

##@ Other builds of the proxies

.PHONY: test-squid-openssl test-squid-debian13 test-squid-sid test-squid-source test-squid-arm64
.PHONY: test-modules-debian13 test-nginx-sid test-nginx-patched test-vinyl-sid

test-squid-openssl: ## run the plugin's tests against Squid 5 with OpenSSL, without installing it
	integration/squid/test-build openssl

test-squid-debian13: ## run them against Squid 6, plain and with OpenSSL
	integration/squid/test-build debian13

test-squid-sid: ## run them against Squid 7, plain and with OpenSSL
	integration/squid/test-build sid

test-squid-source: ## run them against a Squid built from source with other options
	integration/squid/test-build source

test-squid-arm64: ## the tests of attaching, measuring and falling back, for Squid on arm64 under qemu-user
	integration/squid/test-build arm64 attaching:: layout:: failures::

test-modules-debian13: ## run the modules' tests against Debian 13's nginx and Varnish, in a debootstrap tree (root)
	tests/modules/debian 13

test-nginx-sid: ## run the nginx module's tests against Debian unstable's nginx, in a debootstrap tree (root)
	tests/modules/debian sid nginx

test-nginx-patched: nginx-module-debug ## compile nginx with one field moved at a time, and see that the module leaves each alone
	$(NEED) dpkg-dev
	tests/modules/patched-nginx

test-vinyl-sid: ## run the Varnish module's tests and three twin seeds against Debian unstable's Vinyl Cache, likewise
	SEEDS=$(or $(SEEDS),1-3) tests/modules/debian sid varnish

##@ Measurements

.PHONY: bench auto-tables paper-tables policy-table squid-tools module-tools
.PHONY: squid-replay squid-auto squid-harm module-replay attach-replay

PEER_VENV = $(CURDIR)/target/libcachesim
CARGO_BENCH = $(CARGO) bench --locked --workspace --features internals --bench

bench: release-modules ## measure speed and memory beside the peers (PARTS="events memory" for some of it)
	$(NEED) build-essential libglib2.0-0 python3-venv redis-server squid
	test -d $(PEER_VENV) || python3 -m venv $(PEER_VENV)
	$(PEER_VENV)/bin/pip install --quiet libcachesim==0.3.5
	$(CARGO) build --release --locked --workspace --features internals
	BENCH_PYTHON=$(PEER_VENV)/bin/python $(CARGO_BENCH) speed -- $(PARTS)

auto-tables: ## print auto's hit ratios on real and generated traffic (PARTS="traces margins generated aging")
	$(CARGO_BENCH) quality -- $(or $(PARTS),traces margins generated aging)

paper-tables: ## repeat each paper's main comparison (PARTS="aging recovery origins" for LPPB-R's aging)
	$(CARGO_BENCH) quality -- $(or $(PARTS),papers)

policy-table: build ## print the table of docs/choosing-a-policy.md from the real traces
	$(NEED) jq
	tests/benches/policy-table "$(RELEASE_DIR)/evictd"

squid-tools:
	$(NEED) build-essential squid
	$(CARGO) build --release --locked --workspace --lib --bins --examples

module-tools:
	$(REQUIRE_MODULE_PROXY)
	$(NEED) $(PROXY)
	$(MAKE) $(MODULE_OF_$(PROXY))
	$(CARGO) build --release --locked --workspace --bins --example module_trial

squid-replay: squid-tools ## replay a real trace through Squid: lppb-r2 against stock LRU
	@$(EXAMPLES)/squid_replay lppb

squid-auto: squid-tools ## replay it under auto, against its simulation and Squid's heap policies
	@$(EXAMPLES)/squid_replay auto

squid-harm: squid-tools ## what large replies, changing pages and a backlog cost through Squid (GOALS="hits bytes")
	@$(EXAMPLES)/squid_harm $(GOALS)

module-replay: module-tools ## replay bu95-b19 with and without the module (PROXY=nginx|varnish)
	@$(EXAMPLES)/module_trial $(PROXY) replay $(or $(POLICY),auto:goal=hits) $(REQUESTS)

attach-replay: ## replay bu95-b19 through nginx, Varnish and Squid, with and without their adapters
	$(NEED) nginx varnish squid
	$(CARGO) build --locked --workspace --bins --examples
	target/debug/examples/attach_replay target/debug/evictd $(or $(POLICY),auto:goal=hits) $(REQUESTS)

##@ Generated files of the manual

.PHONY: sample-log readme-picture

sample-log: ## have a real Squid write docs/sample-access.log.xz anew
	$(NEED) squid xz-utils
	$(CARGO) run --locked -p evictd-testkit --example sample_log >target/sample-access.log
	xz -9 -c target/sample-access.log >docs/sample-access.log.xz

readme-picture: build ## draw docs/sample-report.svg anew from the sample log
	docs/readme-picture "$(RELEASE_DIR)/evictd" >target/sample-report.svg
	mv target/sample-report.svg docs/
