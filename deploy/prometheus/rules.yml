# Scrape each group of instances, standbys included, as one job whose name begins with "streamdeen".
# docs/reference/metrics.md says what to do about each alert.
groups:
  - name: streamdeen-instances
    rules:
      - alert: StreamdeenInstanceDown
        expr: up{job=~"streamdeen.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: StreamdeenNotReading
        expr: |
          count by (job) (up{job=~"streamdeen.*"}) unless sum by (job) (streamdeen_partitions) > 0
          or absent(up{job=~"streamdeen.*"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No instance reads the input topic

      # The average keeps a moment of success between two failures from resetting the alert.
      - alert: StreamdeenNotReady
        expr: avg_over_time(streamdeen_ready[1m]) < 0.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read or commit, or refuses nearly all events"

      # A daemon whose loop is stuck still answers scrapes, with the lag that it saw last, so
      # neither the `up` metric nor the lag would show it.
      - alert: StreamdeenLoopStuck
        expr: time() - max by (job, instance) (streamdeen_poll_timestamp_seconds) > 600
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has been in one fit or call for over 10 minutes"

      - alert: StreamdeenBrokerErrors
        expr: sum by (job, instance) (increase(streamdeen_broker_errors_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Requests from {{ $labels.instance }} to Kafka keep failing"

  - name: streamdeen-stream
    rules:
      # Event time may stand still for a whole window, as when events carry only a date.
      - alert: StreamdeenWindowsStalled
        expr: |
          time() - streamdeen_advance_timestamp_seconds
            > on (job, instance) group_left () (streamdeen_window_seconds + 600)
          and delta(streamdeen_held_events[10m]) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Events pile up in shard {{ $labels.shard }}, but event time stands still"

      - record: job:streamdeen_lag_records:sum
        expr: sum by (job) (max by (job, partition) (streamdeen_lag_records))

      # Lag rises during every fit, so this compares its lowest points. A single burst of records
      # keeps the condition true for at most the 10 minutes of the offset, which is less than `for`.
      - alert: StreamdeenLagGrowing
        expr: |
          min_over_time(job:streamdeen_lag_records:sum[10m])
            > min_over_time(job:streamdeen_lag_records:sum[10m] offset 10m) + 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records arrive faster than they are read

      # A quiet stream has nothing to commit, so the checkpoint's age alone proves nothing.
      - alert: StreamdeenCheckpointOld
        expr: |
          sum by (job) (increase(streamdeen_events_total[20m])) > 0
          unless sum by (job) (increase(streamdeen_commit_seconds_count[20m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Events are read, but nothing is committed

      - alert: StreamdeenRejects
        expr: sum by (job, reason) (increase(streamdeen_rejects_total{reason!="late"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records go to the dead-letter topic as {{ $labels.reason }}"

      # This counts events, because one dead letter may hold hundreds. The total leaves out the
      # late events, so dividing it by 99 gives a threshold of 1% of all events.
      - alert: StreamdeenLateEvents
        expr: |
          sum by (job) (increase(streamdeen_late_events_total[15m]))
            > sum by (job) (increase(streamdeen_events_total[15m])) / 99
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of events come too late to be used

  - name: streamdeen-model
    rules:
      - record: job_network:streamdeen_scored_pairs:increase6h
        expr: sum by (job, network) (increase(streamdeen_scored_pairs_total[6h]))
      - record: job_network:streamdeen_recalled_pairs:increase6h
        expr: sum by (job, network) (increase(streamdeen_recalled_pairs_total[6h]))

      # Recall is pooled over pairs, so small windows weigh little, and a period with fewer than
      # 200 pairs is not judged. The usual recall is taken over 90 days, so that it covers a few
      # windows even if each is a month wide.
      - alert: StreamdeenAccuracyFalling
        expr: |
          job_network:streamdeen_recalled_pairs:increase6h
            / (job_network:streamdeen_scored_pairs:increase6h >= 200)
          < 0.7 * sum_over_time(job_network:streamdeen_recalled_pairs:increase6h[90d:6h] offset 6h)
            / (sum_over_time(job_network:streamdeen_scored_pairs:increase6h[90d:6h] offset 6h) >= 200)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Recall in network {{ $labels.network }} is under 70% of what is usual"

      # The daemon has already waited for several windows, so there is no `for`.
      - alert: StreamdeenForecastsWrong
        expr: max by (job, network, kind) (streamdeen_forecast_trouble) > 0
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.kind }} of network {{ $labels.network }} has been bad for several windows"

      # The `or` catches a counter that is above zero at its first scrape, and so shows no increase.
      - alert: StreamdeenFitRolledBack
        expr: |
          increase(streamdeen_rollbacks_total[1h]) > 0
          or streamdeen_rollbacks_total > 0 unless last_over_time(streamdeen_rollbacks_total[1h] offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "A fit of network {{ $labels.network }} was not finite, and was undone"
