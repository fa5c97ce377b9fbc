.PHONY: policy-table sample-log readme-picture

policy-table: build ## print the table of docs/choosing-a-policy.md from the real traces
	integration/packaging/need-packages jq
	tests/benches/policy-table "$(RELEASE_DIR)/evictd"

sample-log: ## have a real Squid write docs/sample-access.log.xz anew
	integration/packaging/need-packages squid xz-utils
	$(CARGO) run --locked -p evictd-testkit --example sample_log >target/sample-access.log
	xz -9 -c target/sample-access.log >docs/sample-access.log.xz

readme-picture: build ## draw docs/sample-report.svg anew from the sample log
	docs/readme-picture "$(RELEASE_DIR)/evictd" >target/sample-report.svg
	mv target/sample-report.svg docs/
