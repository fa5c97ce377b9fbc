.PHONY: policy-table

policy-table: build ## print the table of docs/choosing-a-policy.md from the real traces
	scripts/need-packages jq
	scripts/policy-table "$(RELEASE_DIR)/evictd"
