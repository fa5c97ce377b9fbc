TEST_PACKAGES += acl dpkg-dev

.PHONY: deb-nginx deb-varnish

deb: deb-nginx deb-varnish

deb-nginx: build nginx-module
deb-varnish: build vmod
deb-nginx deb-varnish: deb-%:
	integration/packaging/need-packages dpkg-dev $*
	rm -f target/debian/*$**_*.deb
	integration/packaging/modules/build-deb $* "$(RELEASE_DIR)" target/debian

ifneq ($(filter modules,$(or $(SCENARIOS),modules)),)
test-boot: nginx-module vmod
endif
