# Some benchmarks compare with the last release, and the boot test upgrades from it. It is built from the history.
RELEASED_COMMIT = 4fdd4c2
RELEASED_DIR = $(CURDIR)/target/released-$(RELEASED_COMMIT)
RELEASED_BUILD = $(addprefix $(RELEASED_DIR)/target/release/,evictd libevictd_squid.so)

bench: export BENCH_RELEASED = $(RELEASED_DIR)/target/release/evictd
ifneq ($(filter long-trace reading events,$(or $(PARTS),reading)),)
bench: $(RELEASED_DIR)/target/release/evictd
endif

ifneq ($(filter upgrade,$(or $(SCENARIOS),upgrade)),)
test-boot: $(RELEASED_BUILD)
endif

$(RELEASED_BUILD) &:
	integration/packaging/need-packages build-essential git
	mkdir -p $(RELEASED_DIR)
	git archive --output $(RELEASED_DIR)/source.tar $(RELEASED_COMMIT)
	tar -x -C $(RELEASED_DIR) -f $(RELEASED_DIR)/source.tar
	cd $(RELEASED_DIR) && $(CARGO) build --release --locked --workspace --target-dir target

# A proxy keeps its plugin until it restarts, and a plugin may be upgraded before the daemon.
PREVIOUS_COMMIT = 784125c
PREVIOUS_DIR = $(CURDIR)/target/released-$(PREVIOUS_COMMIT)
PREVIOUS_BUILD = $(PREVIOUS_DIR)/target/release
# Each origin has to get fewer requests than a stock proxy's, so the daemon must have chosen the victims.
MIXED_TRIAL = twins SEEDS=1 FLAGS="--only validators,ufs --rules 1 --least-gain 2 --no-shrink $(1)"

.PHONY: test-previous-release
test-previous-release: $(PREVIOUS_BUILD)/evictd-vmod.vcl ## run the last release's plugins against this daemon, and the reverse
	$(MAKE) $(call MIXED_TRIAL,--libs $(PREVIOUS_BUILD))
	$(MAKE) $(call MIXED_TRIAL,--evictd $(PREVIOUS_BUILD)/evictd --libs $(abspath $(RELEASE_DIR)))

$(PREVIOUS_BUILD)/evictd-vmod.vcl:
	integration/packaging/need-packages build-essential git
	mkdir -p $(PREVIOUS_DIR)
	git archive --output $(PREVIOUS_DIR)/source.tar $(PREVIOUS_COMMIT)
	tar -x -C $(PREVIOUS_DIR) -f $(PREVIOUS_DIR)/source.tar
	CARGO_TARGET_DIR=$(PREVIOUS_DIR)/target $(MAKE) -C $(PREVIOUS_DIR) build nginx-module vmod
	cp $(PREVIOUS_DIR)/integration/varnish/evictd-vmod.vcl $@
