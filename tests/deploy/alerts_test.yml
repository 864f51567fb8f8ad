# For `promtool test rules`. Every fault begins after five minutes.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mimoloop", instance="c"}', values: 1x5 0x60 }
      - { series: 'mimoloop_stale{instance="a"}', values: 0x5 1x60 }
      - { series: 'mimoloop_mode{instance="a", mode="tripped"}', values: 0x5 1x60 }
      - { series: 'mimoloop_mode{instance="a", mode="auto"}', values: 1x5 0x60 }
      - { series: 'mimoloop_link_up{instance="a"}', values: 1x5 0x60 }
      - { series: 'mimoloop_output{instance="a"}', values: 50x5 0x60 }
      - { series: 'mimoloop_output_min{instance="a"}', values: 0x66 }
      - { series: 'mimoloop_mode{instance="b", mode="auto"}', values: 1x66 }
      - { series: 'mimoloop_output_in_manual{instance="b"}', values: 0x5 1x60 }
      - { series: 'mimoloop_alarm{instance="b"}', values: _x6 1x60 }
      - { series: 'mimoloop_output{instance="b"}', values: 50x5 100x60 }
      - { series: 'mimoloop_output_max{instance="b"}', values: 100x66 }
      - { series: 'mimoloop_cycles_total{instance="b"}', values: 0+600x66 }
      - { series: 'mimoloop_skipped_cycles_total{instance="b"}', values: 0+4x66 }
      - { series: 'mimoloop_bad_cycles_total{instance="b"}', values: 0x5 4+4x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 5m, exp_samples: [] }
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - { labels: '{alertname="MimoloopDown", instance="c"}', value: 1 }
          - { labels: '{alertname="MimoloopStalled", instance="a"}', value: 1 }
          - { labels: '{alertname="MimoloopTripped", instance="a"}', value: 1 }
          - { labels: '{alertname="MimoloopLinkDown", instance="a"}', value: 1 }
          - { labels: '{alertname="MimoloopNotInAuto", instance="a"}', value: 1 }
          - { labels: '{alertname="MimoloopPartlyInManual", instance="b"}', value: 1 }
          - { labels: '{alertname="MimoloopProcessAlarm", instance="b"}', value: 1 }
          - { labels: '{alertname="MimoloopSaturated", instance="b"}', value: 1 }
          - { labels: '{alertname="MimoloopLosingCycles", instance="b"}', value: 1 }
