PREFIX ?= /usr/local
RELEASE_DIR = $(or $(CARGO_TARGET_DIR),target)/release
TEST_PACKAGES += systemd dpkg-dev lintian apparmor squid rpm

.PHONY: install deb rpm test-boot test-cargo-install

# Under sudo, `make build` beforehand has done its part. Root often has no cargo, and with one it would
# build everything again and leave files that the user cannot replace.
BUILT_BEFORE_SUDO = $(and $(SUDO_USER),$(wildcard $(RELEASE_DIR)/evictd))
install: $(if $(BUILT_BEFORE_SUDO),,$(if $(shell command -v $(CARGO)),build)) ## install under DESTDIR and PREFIX (/usr/local)
	DESTDIR="$(DESTDIR)" PREFIX="$(PREFIX)" integration/packaging/install "$(RELEASE_DIR)"

# The guides name the packages by a pattern, which an earlier version must not match too.
deb: build ## build the Debian packages into target/debian
	integration/packaging/need-packages dpkg-dev
	rm -f target/debian/evictd_*.deb
	integration/packaging/build-deb "$(RELEASE_DIR)" target/debian

rpm: build ## build a package for RHEL and its kin into target/rpm
	command -v rpmbuild >/dev/null || integration/packaging/need-packages rpm
	rm -f target/rpm/evictd-*.rpm
	integration/packaging/build-rpm "$(RELEASE_DIR)" target/rpm

test-boot: build ## as root: boot systemd in a container, then install, use, upgrade and remove the packages (SCENARIOS="plugin upgrade")
	integration/packaging/need-packages dpkg-dev debootstrap
	RELEASED_DIR="$(RELEASED_DIR)" integration/packaging/boot-test/run "$(RELEASE_DIR)" "$(SCENARIOS)"

test-cargo-install: ## install the committed tree with cargo install --git, and try the result
	CARGO="$(CARGO)" integration/packaging/test-cargo-install
