FUZZ_SECONDS ?= 600

.PHONY: fuzz

fuzz: ## fuzz the protocol parser, log readers and snapshot loader (FUZZ_SECONDS each, FUZZ_TARGETS)
	integration/packaging/need-packages g++ socat zstd xz-utils bzip2
	CARGO="$(CARGO)" tests/fuzz/run $(FUZZ_SECONDS) $(FUZZ_TARGETS)
