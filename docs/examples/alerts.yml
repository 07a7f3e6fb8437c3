# Prometheus alert rules for counter-syncer. Raise the lag threshold above your longest interval.
groups:
  - name: redis-counter
    rules:
      - alert: CounterSyncerAbsent
        expr: absent(counter_syncer_failing)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No syncer is running, so deltas pile up and cold reads give nil.
      - alert: CounterSyncerFailing
        expr: counter_syncer_failing > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A server or a job keeps failing. /readyz and the log say which.
      - alert: CounterLagHigh
        expr: max by (model) (counter_syncer_lag_seconds) > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A delta of {{ $labels.model }} has waited {{ $value | humanizeDuration }}."
      - alert: CounterStuck
        expr: max by (model) (counter_syncer_stuck) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Counters of {{ $labels.model }} are stuck. counter-syncer status names them, with the cause."
      - alert: CounterCapNearlyFull
        expr: max by (node, cap) (counter_syncer_cap_used / counter_syncer_cap_limit) >= 0.8
        labels: { severity: warning }
        annotations:
          summary: "The cap {{ $labels.cap }} of {{ $labels.node }} is {{ $value | humanizePercentage }} full."
      - alert: CounterCapRefusing
        expr: max by (node, cap) (increase(counter_syncer_cap_refusals_total[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} refuses commands at the cap {{ $labels.cap }}."
      - alert: CounterColumnHeldUp
        expr: max by (model) (counter_syncer_held_up_columns) > 0
        labels: { severity: critical }
        annotations:
          summary: "A configured column of {{ $labels.model }} is gone or is no longer an integer."
      - alert: CounterFlushesLost
        expr: max by (model) (counter_syncer_flushes_lost) > 0
        labels: { severity: critical }
        annotations:
          summary: "The database of {{ $labels.model }} has gone back in time. Run counter-syncer status."
      - alert: CounterRejects
        expr: max by (model) (counter_syncer_rejects) > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.model }} has rejects: run counter-syncer rejects list."
      - alert: CounterUnconfiguredModel
        expr: max(counter_syncer_unconfigured_backlog) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: An application counts for a model that is not in the config. Run counter-syncer status.
      - alert: CounterDeadlinesOverdue
        expr: max by (model) (counter_syncer_deadlines_lag_seconds) > 300
        labels: { severity: warning }
        annotations:
          summary: "Rows of {{ $labels.model }} are not being expired."
