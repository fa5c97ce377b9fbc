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
	scripts/need-packages build-essential git
	mkdir -p $(RELEASED_DIR)
	git archive --output $(RELEASED_DIR)/source.tar $(RELEASED_COMMIT)
	tar -x -C $(RELEASED_DIR) -f $(RELEASED_DIR)/source.tar
	cd $(RELEASED_DIR) && $(CARGO) build --release --locked --workspace --target-dir target
