# Alerts for rtugate. The hints on the gateway's status page name the cures.
# After a change, run: promtool test rules alerts.test.yml

groups:
  - name: rtugate
    rules:
      - alert: RtugateUnreachable
        expr: up{job="rtugate"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The gateway {{ $labels.instance }} does not answer"

      - alert: RtugatePortDown
        expr: rtugate_bus_up == 0 unless on (instance, bus) rtugate_bus_outage{cause!="port_down"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The serial port of bus {{ $labels.bus }} on {{ $labels.instance }} is not open"

      # The cause is left out of the labels, so that a device whose cause changes stays one alert.
      - alert: RtugateDeviceDown
        expr: max without (cause) (rtugate_bus_outage{cause!="port_down"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            Bus {{ $labels.bus }} on {{ $labels.instance }} has no connection to its device:
            {{ range printf "rtugate_bus_outage{instance=%q,bus=%q}" $labels.instance $labels.bus | query }}
            {{- if eq .Labels.cause "unresolved" }}the name does not resolve
            {{- else if eq .Labels.cause "unreachable" }}it is unreachable
            {{- else if eq .Labels.cause "connection_refused" }}it refuses the connection
            {{- else if eq .Labels.cause "hangs_up" }}it hangs up, so another client may have its only connection
            {{- else }}the address is the gateway's own{{ end }}{{ end }}

      # A slave with a [slave] table is named. One without counts only while it is still asked,
      # so a mistyped unit id does not alert for good. A port that is down has its own alert.
      - alert: RtugateSlaveOffline
        expr: |
          (
            (rtugate_slave_up == 0) * on (instance, bus, address) group_left (name)
              topk by (instance, bus, address) (1, rtugate_slave_info)
            or on (instance, bus, address)
            rtugate_slave_up == 0 and on (instance, bus, address)
              increase(rtugate_line_errors_total{kind="timeout"}[20m]) > 0
          )
          unless on (instance, bus) rtugate_bus_up == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: >-
            Slave {{ with $labels.name }}{{ . }} {{ end }}at address {{ $labels.address }}
            of bus {{ $labels.bus }} on {{ $labels.instance }} is offline

      - alert: RtugateSlaveSlow
        expr: increase(rtugate_line_errors_total{kind="late"}[15m]) > 3
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Address {{ $labels.address }} of bus {{ $labels.bus }} on {{ $labels.instance }}
            replies after its timeout

      # This covers the wrong framing (`device`) and wrong transaction ids too.
      - alert: RtugateOddReplies
        expr: increase(rtugate_odd_replies_total[15m]) > 3
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Address {{ $labels.address }} of bus {{ $labels.bus }} on {{ $labels.instance }}
            answers in a way that needs another value of `{{ $labels.key }}`: the status page has it

      # Errors have risen above 1 for 100 replies. The measure is fixed: against the line's own
      # past, a cable that stays bad would soon pass for normal. Odd replies have their own alert.
      - alert: RtugateLineErrorsRising
        expr: |
          sum by (instance, bus) (
            increase(rtugate_line_errors_total{kind!~"timeout|late"}[10m])
            unless on (instance, bus, address) increase(rtugate_odd_replies_total[10m]) > 3
          ) > 5
          unless
          sum by (instance, bus) (
            increase(rtugate_line_errors_total{kind!~"timeout|late"}[10m])
            unless on (instance, bus, address) increase(rtugate_odd_replies_total[10m]) > 3
          ) <= 0.01 * sum by (instance, bus) (increase(rtugate_slave_response_seconds_count[10m]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Bus {{ $labels.bus }} on {{ $labels.instance }} has damaged replies or noise"

      # Reading ahead gives way to any client, so its time does not count.
      - alert: RtugateLineNearlyFull
        expr: |
          (
            rate(rtugate_bus_busy_seconds_total[5m]) - rate(rtugate_bus_background_seconds_total[5m])
            or rate(rtugate_bus_busy_seconds_total[5m])
          ) > 0.85
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Bus {{ $labels.bus }} on {{ $labels.instance }} is busy
            {{ $value | humanizePercentage }} of the time

      - alert: RtugateListenerDown
        expr: rtugate_listener_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Listener {{ $labels.listener }} on {{ $labels.instance }} has no address or port"

      - alert: RtugateReloadFailed
        expr: rtugate_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The configuration on {{ $labels.instance }} is bad, and a restart would fail"

      - alert: RtugateCertificateExpiring
        expr: rtugate_tls_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: >-
            The {{ $labels.certificate }} certificate of listener {{ $labels.listener }}
            on {{ $labels.instance }} has less than 30 days left
