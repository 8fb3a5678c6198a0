rule_files: [../rules.yml]
evaluation_interval: 1m

tests:
  - name: a standby is no cause for alarm, and neither is a takeover
    interval: 1m
    input_series:
      - {series: 'up{job="streamdeen", instance="a"}', values: 1x10 0 0 1x30}
      - {series: 'up{job="streamdeen", instance="b"}', values: 1x43}
      - {series: 'streamdeen_partitions{job="streamdeen", instance="a"}', values: 3x10 stale _ 0x30}
      - {series: 'streamdeen_partitions{job="streamdeen", instance="b"}', values: 0x11 3x31}
      - series: streamdeen_poll_timestamp_seconds{job="streamdeen", instance="a", shard="all"}
        values: 0+60x10 stale
      - series: streamdeen_poll_timestamp_seconds{job="streamdeen", instance="b", shard="all"}
        values: _x12 720+60x31
      - series: streamdeen_broker_errors_total{job="streamdeen", instance="b"}
        values: 0x11 1x31
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 43m

  - name: one group is down, one only stands by, and other jobs are not ours
    interval: 1m
    input_series:
      - {series: 'up{job="streamdeen", instance="a"}', values: 0x10}
      - {series: 'up{job="streamdeen-idle", instance="b"}', values: 1x10}
      - {series: 'up{job="streamdeen-well", instance="c"}', values: 1x10}
      - {series: 'up{job="other", instance="d"}', values: 0x10}
      - {series: 'streamdeen_partitions{job="streamdeen-idle", instance="b"}', values: 0x10}
      - {series: 'streamdeen_partitions{job="streamdeen-well", instance="c"}', values: 1x10}
    alert_rule_test:
      - alertname: StreamdeenInstanceDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen, instance: a}
            exp_annotations: {summary: a does not answer}
      - alertname: StreamdeenNotReading
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen}
            exp_annotations: &not-reading {summary: No instance reads the input topic}
          - exp_labels: {severity: critical, job: streamdeen-idle}
            exp_annotations: *not-reading

  - name: no target is left
    alert_rule_test:
      - alertname: StreamdeenNotReading
        eval_time: 6m
        exp_alerts:
          - {exp_labels: {severity: critical}, exp_annotations: *not-reading}

  - name: a loop is stuck, unlike one that is busy with another shard
    interval: 1m
    input_series:
      - series: streamdeen_poll_timestamp_seconds{job="streamdeen", instance="a", shard="partition-0"}
        values: 0x20
      - series: streamdeen_poll_timestamp_seconds{job="streamdeen", instance="b", shard="partition-1"}
        values: 0x20
      - series: streamdeen_poll_timestamp_seconds{job="streamdeen", instance="b", shard="partition-2"}
        values: 0+60x20
    alert_rule_test:
      - {alertname: StreamdeenLoopStuck, eval_time: 10m}
      - alertname: StreamdeenLoopStuck
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen, instance: a}
            exp_annotations: {summary: a has been in one fit or call for over 10 minutes}

  - name: Kafka stays away
    interval: 1m
    input_series:
      - series: streamdeen_broker_errors_total{job="streamdeen", instance="a"}
        values: 0+5x20
    alert_rule_test:
      - alertname: StreamdeenBrokerErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen, instance: a}
            exp_annotations: {summary: Requests from a to Kafka keep failing}

  - name: one instance stays unready, and another only for a moment
    interval: 30s
    input_series:
      - {series: 'streamdeen_ready{job="streamdeen", instance="a"}', values: 1x4 0x20}
      - {series: 'streamdeen_ready{job="streamdeen", instance="b"}', values: 1x12 0x3 1x8}
    alert_rule_test:
      - {alertname: StreamdeenNotReady, eval_time: 5m}
      - alertname: StreamdeenNotReady
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen, instance: a}
            exp_annotations: {summary: "a cannot read or commit, or refuses nearly all events"}
