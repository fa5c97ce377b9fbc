# For `promtool test rules`.
rule_files: [alerts.yml]

tests:
  - name: a daemon that stays away
    interval: 1m
    input_series:
      - series: 'up{job="evictd", instance="a"}'
        values: 1 0 0 1 0x10
    alert_rule_test:
      - eval_time: 3m
        alertname: EvictdDown
        exp_alerts: []
      - eval_time: 10m
        alertname: EvictdDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: evictd}
            exp_annotations:
              summary: evictd on a does not answer
              description: Its proxies go on by their own LRU. See `journalctl -u evictd`.

  - name: a proxy that leaves, but not one that restarts or a dry run
    interval: 1m
    input_series:
      - series: 'evictd_cache_connections{instance="a", cache="left"}'
        values: 1 0x20
      - series: 'evictd_cache_connections{instance="a", cache="restarted"}'
        values: 1 0 0 1x20
      - series: 'evictd_cache_connections{instance="a", cache="nginx-dry-run"}'
        values: 0x20
    alert_rule_test:
      - eval_time: 9m
        alertname: EvictdFeederLost
        exp_alerts: []
      - eval_time: 12m
        alertname: EvictdFeederLost
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cache: left}
            exp_annotations:
              summary: No proxy feeds left on a
              description: Run `evictd doctor`, or `evictd forget` if the proxy is gone for good.

  - name: steady fallbacks, but not a few, a burst or an idle cache
    interval: 1m
    input_series:
      - series: 'evictd_fallbacks_total{instance="a", cache="late"}'
        values: 0+25x40
      - series: 'evictd_evictions_total{instance="a", cache="late"}'
        values: 0+75x40
      - series: 'evictd_fallbacks_total{instance="a", cache="rare"}'
        values: 0+1x40
      - series: 'evictd_evictions_total{instance="a", cache="rare"}'
        values: 0+199x40
      - series: 'evictd_fallbacks_total{instance="a", cache="burst"}'
        values: 0 0 9000x40
      - series: 'evictd_evictions_total{instance="a", cache="burst"}'
        values: 0+100x40
      - series: 'evictd_fallbacks_total{instance="a", cache="idle"}'
        values: 0x40
      - series: 'evictd_evictions_total{instance="a", cache="idle"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 10m
        alertname: EvictdFallingBack
        exp_alerts: []
      - eval_time: 20m
        alertname: EvictdFallingBack
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cache: late}
            exp_annotations:
              summary: The proxy of late on a chooses 25% of its victims itself
              description: evictd's victims come too late. See whether the daemon is short of CPU.

  - name: a failed snapshot, for an hour
    interval: 1m
    input_series:
      - series: 'evictd_snapshot_failures_total{instance="a"}'
        values: 0x4 1x80
    alert_rule_test:
      - eval_time: 4m
        alertname: EvictdSnapshotFailed
        exp_alerts: []
      - eval_time: 6m
        alertname: EvictdSnapshotFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: evictd on a could not write a snapshot
              description: A restart would lose the history since the last good one. `evictd status` has the cause.
      - eval_time: 70m
        alertname: EvictdSnapshotFailed
        exp_alerts: []

  - name: behind LRU on the policy's goal, or on both hits and bytes
    interval: 1m
    input_series:
      - series: 'evictd_policy_info{instance="a", cache="aimed", policy="auto:goal=bytes", leader="gdsf"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="aimed"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="aimed", policy="lru", goal="hits"}'
        values: -0.1x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="aimed", policy="lru", goal="hits"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="aimed", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="aimed", policy="lru", goal="bytes"}'
        values: 0x70
      - series: 'evictd_policy_info{instance="a", cache="both", policy="fifo"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="both"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="both", policy="lru", goal="hits"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="both", policy="lru", goal="hits"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="both", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="both", policy="lru", goal="bytes"}'
        values: 0x70
    alert_rule_test:
      - eval_time: 50m
        alertname: EvictdBelowLru
        exp_alerts: []
      - eval_time: 65m
        alertname: EvictdBelowLru
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cache: aimed, policy: lru, goal: bytes}
            exp_annotations:
              summary: LRU would have saved more bytes in aimed on a
              description: Compare the shadows in `evictd status`, and swap with `evictd policy`.
          - exp_labels: {severity: warning, instance: a, cache: both, policy: lru, goal: hits}
            exp_annotations:
              summary: LRU would have saved more hits in both on a
              description: Compare the shadows in `evictd status`, and swap with `evictd policy`.

  - name: not for a trade of bytes for hits, within the error, or while only watching
    interval: 1m
    input_series:
      - series: 'evictd_policy_info{instance="a", cache="aimed", policy="auto:goal=hits", leader="gdsf"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="aimed"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="aimed", policy="lru", goal="hits"}'
        values: -0.1x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="aimed", policy="lru", goal="hits"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="aimed", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="aimed", policy="lru", goal="bytes"}'
        values: 0x70
      - series: 'evictd_policy_info{instance="a", cache="balanced", policy="auto:goal=balanced", leader="gdsf"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="balanced"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="balanced", policy="lru", goal="hits"}'
        values: -0.1x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="balanced", policy="lru", goal="hits"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="balanced", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="balanced", policy="lru", goal="bytes"}'
        values: 0x70
      - series: 'evictd_policy_info{instance="a", cache="noisy", policy="fifo"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="noisy"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="noisy", policy="lru", goal="hits"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="noisy", policy="lru", goal="hits"}'
        values: 0.045x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="noisy", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="noisy", policy="lru", goal="bytes"}'
        values: 0.045x70
      - series: 'evictd_policy_info{instance="a", cache="watched", policy="fifo"}'
        values: 1x70
      - series: 'evictd_watch_only{instance="a", cache="watched"}'
        values: 1x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="watched", policy="lru", goal="hits"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="watched", policy="lru", goal="hits"}'
        values: 0x70
      - series: 'evictd_shadow_gain_ratio{instance="a", cache="watched", policy="lru", goal="bytes"}'
        values: 0.05x70
      - series: 'evictd_shadow_error_ratio{instance="a", cache="watched", policy="lru", goal="bytes"}'
        values: 0x70
    alert_rule_test:
      - eval_time: 65m
        alertname: EvictdBelowLru
        exp_alerts: []
