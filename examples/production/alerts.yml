# Alert rules for Prometheus, which scrapes the nodes as the job acl-ledger.
groups:
  - name: acl-ledger
    rules:
      - alert: NodeDown  # Every other rule is silent about a node that does not answer.
        expr: up{job="acl-ledger"} == 0 or absent(up{job="acl-ledger"})
        for: 1m
      - alert: LedgerHalted  # Damage, or a database that has lost commits.
        expr: acl_ledger_halted > 0
      - alert: GuardChanged
        expr: acl_ledger_broken_guards > 0
      - alert: DatabaseAway
        expr: acl_ledger_database_up == 0
        for: 1m
      - alert: ClockWrong  # At 60 s, the node stops appending.
        expr: abs(acl_ledger_clock_skew_seconds) > 10
        for: 1m
      - alert: ProjectorDown  # It has died, or has never run.
        expr: acl_ledger_projector_up == 0
        for: 5m
      - alert: ProjectionStopped
        expr: acl_ledger_projection_stopped > 0
      - alert: ProjectionDiverged  # It may have been repaired between two scrapes. Find out who did it.
        expr: acl_ledger_projection_diverged > 0 or delta(acl_ledger_false_builds[1h]) > 0
      - alert: NotCompared
        expr: time() - acl_ledger_last_comparison_timestamp_seconds > 86400
        for: 6h
      - alert: ProjectionBehind
        expr: acl_ledger_projection_lag_entries > 1000
        for: 5m
      - alert: LateEventsPending  # A long replay, or a node of the earlier release that is still connected.
        expr: acl_ledger_pending > 0
        for: 15m
      - alert: SourceDisagrees  # New refusals, which no late event has explained.
        expr: acl_ledger_refusals > acl_ledger_refusals offset 15m
        for: 5m
      - alert: NotVerified
        expr: time() - acl_ledger_last_verification_timestamp_seconds > 86400
        for: 6h
      - alert: WitnessBehind
        expr: acl_ledger_witness_lag_entries > 1000
        for: 15m
      - alert: WitnessFails
        expr: acl_ledger_witness_failing > 0
        for: 15m
      - alert: RequestsFail
        expr: sum by (instance) (rate(acl_ledger_requests_total{status=~"429|5.."}[5m])) > 1
        for: 5m
      - alert: AppendsSlow
        expr: >
          histogram_quantile(0.99, sum by (instance, le) (rate(
            acl_ledger_request_seconds_bucket{method="POST", route="/v1/ledgers/{ledger}/events"}[5m]))) > 1
        for: 10m
