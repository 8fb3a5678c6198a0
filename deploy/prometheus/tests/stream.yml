rule_files: [../rules.yml]
evaluation_interval: 1m

tests:
  - name: a stream that falls quiet for hours, and wakes, is no cause for alarm
    interval: 1m
    input_series:
      - {series: 'up{job="streamdeen", instance="a"}', values: 1x300}
      - {series: 'streamdeen_partitions{job="streamdeen", instance="a"}', values: 1x300}
      - {series: 'streamdeen_window_seconds{job="streamdeen", instance="a"}', values: 60x300}
      - series: streamdeen_events_total{job="streamdeen", instance="a"}
        values: 0+100x10 1000x229 1001x59
      - series: streamdeen_late_events_total{job="streamdeen", instance="a"}
        values: 0x300
      - series: streamdeen_commit_seconds_count{job="streamdeen", instance="a"}
        values: 0+10x10 100x230 101x58
      - series: streamdeen_held_events{job="streamdeen", instance="a", shard="all"}
        values: 50x240 51x59
      - series: streamdeen_advance_timestamp_seconds{job="streamdeen", instance="a", shard="all"}
        values: 0+60x10 600x289
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[6h])
        eval_time: 5h

  - name: event time may stand still for a window, however wide
    interval: 1m
    input_series:
      - {series: 'streamdeen_window_seconds{job="streamdeen-1m", instance="a"}', values: 60x1470}
      - {series: 'streamdeen_window_seconds{job="streamdeen-1d", instance="b"}', values: 86400x1470}
      - series: streamdeen_advance_timestamp_seconds{job="streamdeen-1m", instance="a", shard="all"}
        values: 0x1470
      - series: streamdeen_held_events{job="streamdeen-1m", instance="a", shard="all"}
        values: 0+100x60 stale
      - series: streamdeen_advance_timestamp_seconds{job="streamdeen-1d", instance="b", shard="all"}
        values: 0x1470
      - series: streamdeen_held_events{job="streamdeen-1d", instance="b", shard="all"}
        values: 0+100x1470
    alert_rule_test:
      - alertname: StreamdeenWindowsStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen-1m, instance: a, shard: all}
            exp_annotations: &stalled
              summary: Events pile up in shard all, but event time stands still
      - {alertname: StreamdeenWindowsStalled, eval_time: 24h}
      - alertname: StreamdeenWindowsStalled
        eval_time: 24h30m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen-1d, instance: b, shard: all}
            exp_annotations: *stalled

  - name: lag grows through a takeover
    interval: 1m
    input_series:
      - series: streamdeen_lag_records{job="streamdeen", instance="a", partition="0"}
        values: 0+500x19 stale
      - series: streamdeen_lag_records{job="streamdeen", instance="b", partition="0"}
        values: _x20 10000+500x20
    alert_rule_test:
      - alertname: StreamdeenLagGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen}
            exp_annotations: {summary: Records arrive faster than they are read}

  - name: lag that fits cause, and a backfill that drains, do not count as growth
    interval: 1m
    input_series:
      - series: streamdeen_lag_records{job="streamdeen-fits", instance="a", partition="0"}
        values: 0+9000x7 0+9000x7 0+9000x7 0+9000x7 0+9000x7 0+9000x7 0+9000x7 0+9000x7
      - series: streamdeen_lag_records{job="streamdeen-backfill", instance="b", partition="0"}
        values: 0x20 1000000-1000x42
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="StreamdeenLagGrowing", alertstate="firing"}[2h])
        eval_time: 63m

  - name: commits stop while events are read, beside a standby
    interval: 1m
    input_series:
      - {series: 'streamdeen_events_total{job="streamdeen", instance="a"}', values: 0+100x60}
      - {series: 'streamdeen_events_total{job="streamdeen", instance="b"}', values: 0x60}
      - series: streamdeen_commit_seconds_count{job="streamdeen", instance="a"}
        values: 0+10x10 100x49
      - {series: 'streamdeen_commit_seconds_count{job="streamdeen", instance="b"}', values: 0x60}
    alert_rule_test:
      - {alertname: StreamdeenCheckpointOld, eval_time: 25m}
      - alertname: StreamdeenCheckpointOld
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen}
            exp_annotations: {summary: "Events are read, but nothing is committed"}

  - name: one unreadable record is worth a look, and a few late events are not
    interval: 1m
    input_series:
      - series: streamdeen_rejects_total{job="streamdeen", instance="a", reason="unreadable"}
        values: 0x4 1x55
      - series: streamdeen_rejects_total{job="streamdeen", instance="a", reason="late"}
        values: 0+1x60
      - {series: 'streamdeen_events_total{job="streamdeen", instance="a"}', values: 0+1000x60}
      - series: streamdeen_late_events_total{job="streamdeen", instance="a"}
        values: 0+5x30 200+50x29
    alert_rule_test:
      - alertname: StreamdeenRejects
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen, reason: unreadable}
            exp_annotations: {summary: Records go to the dead-letter topic as unreadable}
      - {alertname: StreamdeenRejects, eval_time: 30m}
      - {alertname: StreamdeenLateEvents, eval_time: 30m}
      - alertname: StreamdeenLateEvents
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen}
            exp_annotations: {summary: Over 1% of events come too late to be used}
