rule_files: [../rules.yml]
evaluation_interval: 30m

tests:
  - name: with narrow windows, recall halves in one network of four
    interval: 30m
    input_series:
      - series: streamdeen_scored_pairs_total{job="streamdeen", network="halved"}
        values: 0+1000x120
      - series: streamdeen_recalled_pairs_total{job="streamdeen", network="halved"}
        values: 0+600x96 57900+300x23
      - series: streamdeen_scored_pairs_total{job="streamdeen", network="dipped"}
        values: 0+1000x120
      - series: streamdeen_recalled_pairs_total{job="streamdeen", network="dipped"}
        values: 0+600x96 58100+500x23
      - series: streamdeen_scored_pairs_total{job="streamdeen", network="nearly quiet"}
        values: 0+1000x96 96002+2x23
      - series: streamdeen_recalled_pairs_total{job="streamdeen", network="nearly quiet"}
        values: 0+600x96 57600x23
      - series: streamdeen_scored_pairs_total{job="streamdeen", network="restarted"}
        values: 0+1000x96 0+1000x23
      - series: streamdeen_recalled_pairs_total{job="streamdeen", network="restarted"}
        values: 0+600x96 0+600x23
    alert_rule_test:
      - {alertname: StreamdeenAccuracyFalling, eval_time: 48h}
      - alertname: StreamdeenAccuracyFalling
        eval_time: 56h
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen, network: halved}
            exp_annotations: {summary: Recall in network halved is under 70% of what is usual}

  - name: with weekly windows, a bad one is held against those that another instance scored
    interval: 30m
    input_series:
      - series: streamdeen_scored_pairs_total{job="streamdeen", instance="a", network="weekly"}
        values: 0x4 1000x335 2000x99 stale
      - series: streamdeen_recalled_pairs_total{job="streamdeen", instance="a", network="weekly"}
        values: 0x4 600x335 1200x99 stale
      - series: streamdeen_scored_pairs_total{job="streamdeen", instance="b", network="weekly"}
        values: _x441 0x235 1000x20
      - series: streamdeen_recalled_pairs_total{job="streamdeen", instance="b", network="weekly"}
        values: _x441 0x235 300x20
    alert_rule_test:
      - {alertname: StreamdeenAccuracyFalling, eval_time: 7d4h}
      - {alertname: StreamdeenAccuracyFalling, eval_time: 14d}
      - alertname: StreamdeenAccuracyFalling
        eval_time: 14d4h
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen, network: weekly}
            exp_annotations: {summary: Recall in network weekly is under 70% of what is usual}

  - name: the watchdog finds trouble in one network, which then recovers
    interval: 30m
    input_series:
      - {series: 'streamdeen_forecast_trouble{job="streamdeen", network="sound", kind="recall"}', values: 0x12}
      - {series: 'streamdeen_forecast_trouble{job="streamdeen", network="mail", kind="recall"}', values: 0x3 1x3 0x4}
    alert_rule_test:
      - {alertname: StreamdeenForecastsWrong, eval_time: 90m}
      - alertname: StreamdeenForecastsWrong
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: critical, job: streamdeen, network: mail, kind: recall}
            exp_annotations: {summary: The recall of network mail has been bad for several windows}
      - {alertname: StreamdeenForecastsWrong, eval_time: 4h}

  - name: a fit is rolled back, even a network's first
    interval: 1m
    input_series:
      - {series: 'streamdeen_rollbacks_total{job="streamdeen", network="sound"}', values: 0x240}
      - {series: 'streamdeen_rollbacks_total{job="streamdeen", network="old"}', values: 0x109 1x130}
      - {series: 'streamdeen_rollbacks_total{job="streamdeen", network="new"}', values: _x110 1x130}
    alert_rule_test:
      - {alertname: StreamdeenFitRolledBack, eval_time: 90m}
      - alertname: StreamdeenFitRolledBack
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, job: streamdeen, network: old}
            exp_annotations: {summary: "A fit of network old was not finite, and was undone"}
          - exp_labels: {severity: warning, job: streamdeen, network: new}
            exp_annotations: {summary: "A fit of network new was not finite, and was undone"}
      - {alertname: StreamdeenFitRolledBack, eval_time: 3h}
