# Example Prometheus rules, for a scrape job named mimoloop. They are for the engineer:
# what the operator must hear of at once belongs in the plant's own alarm system.
groups:
  - name: mimoloop
    rules:
      - alert: MimoloopDown
        expr: up{job="mimoloop"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }

      - alert: MimoloopStalled
        expr: mimoloop_stale == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.loop }} runs no cycles" }

      - alert: MimoloopTripped
        expr: mimoloop_mode{mode="tripped"} == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.loop }} has tripped" }

      - alert: MimoloopLinkDown
        expr: mimoloop_link_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.loop }} cannot reach {{ $labels.device }}" }

      - alert: MimoloopNotInAuto
        expr: mimoloop_mode{mode="auto"} == 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }} has not been in auto for half an hour" }

      - alert: MimoloopLeftDetuned
        expr: mimoloop_detune < 1
        for: 24h
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }} is still detuned" }

      - alert: MimoloopPartlyInManual
        expr: mimoloop_output_in_manual == 1 and on (instance) mimoloop_mode{mode="auto"} == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }}: {{ $labels.signal }} is left in manual" }

      - alert: MimoloopProcessAlarm
        expr: mimoloop_alarm == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }}: {{ $labels.signal }} {{ $labels.kind }}" }

      - alert: MimoloopSaturated
        expr: >-
          (mimoloop_output >= mimoloop_output_max or mimoloop_output <= mimoloop_output_min)
          and on (instance) mimoloop_mode{mode="auto"} == 1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }}: {{ $labels.signal }} stays at its limit" }

      - alert: MimoloopLosingCycles
        expr: >-
          rate(mimoloop_skipped_cycles_total[10m]) + rate(mimoloop_bad_cycles_total[10m])
          > 0.01 * rate(mimoloop_cycles_total[10m])
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.loop }} loses over 1 % of its cycles" }
