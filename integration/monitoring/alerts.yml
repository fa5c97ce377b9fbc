# Prometheus alert rules for evictd. docs/metrics.md says what to do about each.
groups:
  - name: evictd
    rules:
      # A daemon that is down reports no fallbacks, so it needs its own rule. Only this rule depends on the
      # job's name.
      - alert: EvictdDown
        expr: up{job="evictd"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: evictd on {{ $labels.instance }} does not answer
          description: Its proxies go on by their own LRU. See `journalctl -u evictd`.

      - alert: EvictdFeederLost
        expr: evictd_cache_connections{cache!~".*-dry-run"} == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: No proxy feeds {{ $labels.cache }} on {{ $labels.instance }}
          description: Run `evictd doctor`, or `evictd forget` if the proxy is gone for good.

      # Longer than the window, so that the burst around a restart of the daemon passes.
      - alert: EvictdFallingBack
        expr: |
          rate(evictd_fallbacks_total[10m])
            / (rate(evictd_fallbacks_total[10m]) + rate(evictd_evictions_total[10m])) > 0.01
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The proxy of {{ $labels.cache }} on {{ $labels.instance }} chooses
            {{ $value | humanizePercentage }} of its victims itself
          description: evictd's victims come too late. See whether the daemon is short of CPU.

      - alert: EvictdSuspended
        expr: evictd_suspended == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The plugin has stopped governing {{ $labels.cache }} on {{ $labels.instance }}
          description: The proxy evicts by its own LRU. `evictd status` has the cause.

      - alert: EvictdSnapshotFailed
        expr: increase(evictd_snapshot_failures_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: evictd on {{ $labels.instance }} could not write a snapshot
          description: A restart would lose the history since the last good one. `evictd status` has the cause.

      # Hit ratio and byte hit ratio trade off. A policy that names one goal is judged by that goal, and any
      # other must be behind on both.
      - record: evictd:lru_lead:ratio
        expr: evictd_shadow_gain_ratio{policy="lru"} - evictd_shadow_error_ratio
      - alert: EvictdBelowLru
        expr: |
          (
            evictd:lru_lead:ratio > 0.01
              and ignoring (policy, leader)
                label_replace(evictd_policy_info, "goal", "$1", "policy", ".*goal=(hits|bytes|latency).*")
            or
            evictd:lru_lead:ratio{goal="hits"} > 0.01
              and ignoring (goal) evictd:lru_lead:ratio{goal="bytes"} > 0.01
              and ignoring (policy, leader, goal) evictd_policy_info{policy!~".*goal=(hits|bytes|latency).*"}
          )
            and ignoring (policy, goal) evictd_watch_only == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: >-
            LRU would have saved more {{ $labels.goal }} in {{ $labels.cache }} on {{ $labels.instance }}
          description: Compare the shadows in `evictd status`, and swap with `evictd policy`.
