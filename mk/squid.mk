TEST_PACKAGES += squid

.PHONY: squid-demo squid-tools squid-replay squid-auto test-squid-openssl test-squid-debian13

# A folder for the private Squids that goes away even after Ctrl-C.
SQUID_RUN = export TMPDIR=$$(mktemp -d) && chmod 755 "$$TMPDIR" && \
	trap 'rm -rf "$$TMPDIR"' EXIT && trap 'sleep 2; exit 130' INT TERM && target/release/examples

squid-tools:
	integration/packaging/need-packages build-essential squid
	$(CARGO) build --release --locked --workspace --lib --bins --examples

squid-demo: squid-tools
	@$(SQUID_RUN)/squid_demo $(if $(TRACE),"$$TRACE")

squid-replay: squid-tools ## replay a real trace through Squid: lppb-r2 against stock LRU
	@$(SQUID_RUN)/squid_replay lppb

squid-auto: squid-tools ## the same for auto, against its simulation and Squid's heap policies
	@$(SQUID_RUN)/squid_replay auto

.PHONY: squid-harm test-squid-sid test-squid-source test-squid-arm64

squid-harm: squid-tools ## what large replies, changing pages and a backlog cost through Squid (GOALS="hits bytes")
	@$(SQUID_RUN)/squid_harm $(GOALS)

test-squid-openssl: ## run the plugin's tests against Squid 5 with OpenSSL, without installing it
	integration/squid/test-build openssl

test-squid-debian13: ## the same for Squid 6, plain and with OpenSSL
	integration/squid/test-build debian13

test-squid-sid: ## the same for Squid 7, plain and with OpenSSL
	integration/squid/test-build sid

test-squid-source: ## the same for a Squid built from source with other options
	integration/squid/test-build source

test-squid-arm64: ## the tests of attaching, measuring and falling back, for Squid on arm64 under qemu-user
	integration/squid/test-build arm64 attaching:: layout:: failures::
