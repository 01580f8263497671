# promtool test rules alerts.test.yml

rule_files:
  - alerts.yml

tests:
  - name: a gateway that is gone alerts, and another job's target does not
    interval: 1m
    input_series:
      - { series: 'up{job="rtugate",instance="pi"}', values: "1 0x9" }
      - { series: 'up{job="node",instance="pi"}', values: "0x10" }
    alert_rule_test:
      - { alertname: RtugateUnreachable, eval_time: 2m }
      - alertname: RtugateUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: rtugate, instance: pi }
            exp_annotations: { summary: The gateway pi does not answer }

  - name: a port that stays down alerts in place of its slaves, and a replugged one does not
    interval: 1m
    input_series:
      - { series: 'rtugate_bus_up{instance="pi",bus="a"}', values: "1 0x9" }
      - { series: 'rtugate_bus_up{instance="pi",bus="b"}', values: "1 1 0 1x7" }
      - { series: 'rtugate_slave_up{instance="pi",bus="a",address="1"}', values: "0x10" }
      - series: 'rtugate_slave_info{instance="pi",bus="a",address="1",unit="1",name="relays"}'
        values: "1x10"
    alert_rule_test:
      - alertname: RtugatePortDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: pi, bus: a }
            exp_annotations: { summary: The serial port of bus a on pi is not open }
      - { alertname: RtugateSlaveOffline, eval_time: 9m }

  - name: a device on the network alerts with its cause, and not as a serial port
    interval: 1m
    input_series:
      - { series: 'rtugate_bus_up{instance="pi",bus="a"}', values: "0x10" }
      - { series: 'rtugate_bus_outage{instance="pi",bus="a",cause="unreachable"}', values: "1 1 1 stale" }
      - { series: 'rtugate_bus_outage{instance="pi",bus="a",cause="hangs_up"}', values: "_x3 1 1 stale" }
      - { series: 'rtugate_bus_outage{instance="pi",bus="b",cause="port_down"}', values: "1x10" }
    alert_rule_test:
      - { alertname: RtugatePortDown, eval_time: 4m }
      - alertname: RtugateDeviceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: pi, bus: a }
            exp_annotations: { summary: "Bus a on pi has no connection to its device: it is unreachable" }
      - alertname: RtugateDeviceDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: pi, bus: a }
            exp_annotations:
              summary: >-
                Bus a on pi has no connection to its device: it hangs up, so another client may have
                its only connection
      - { alertname: RtugateDeviceDown, eval_time: 6m }

  - name: odd replies alert with their key, and the line is not blamed
    interval: 1m
    input_series:
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="1",kind="crc"}'
        values: "0+10x20"
      - series: 'rtugate_odd_replies_total{instance="pi",bus="a",address="1",key="reply_crc"}'
        values: "0+10x20"
    alert_rule_test:
      - { alertname: RtugateLineErrorsRising, eval_time: 15m }
      - alertname: RtugateOddReplies
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi, bus: a, address: 1, key: reply_crc }
            exp_annotations:
              summary: >-
                Address 1 of bus a on pi answers in a way that needs another value of `reply_crc`:
                the status page has it

  - name: an offline slave alerts once though it has two units, and an abandoned address does not
    interval: 1m
    input_series:
      - { series: 'rtugate_bus_up{instance="pi",bus="a"}', values: "1x30" }
      - { series: 'rtugate_slave_up{instance="pi",bus="a",address="1"}', values: "1 0x29" }
      - series: 'rtugate_slave_info{instance="pi",bus="a",address="1",unit="1",name="relays"}'
        values: "1x30"
      - series: 'rtugate_slave_info{instance="pi",bus="a",address="1",unit="255",name="relays"}'
        values: "1x30"
      - { series: 'rtugate_slave_up{instance="pi",bus="a",address="2"}', values: "1 0x29" }
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="2",kind="timeout"}'
        values: "0+12x30"
      - { series: 'rtugate_slave_up{instance="pi",bus="a",address="3"}', values: "0x30" }
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="3",kind="timeout"}'
        values: "3x30"
      - { series: 'rtugate_slave_up{instance="pi",bus="a",address="4"}', values: "1x30" }
    alert_rule_test:
      - { alertname: RtugateSlaveOffline, eval_time: 3m }
      - alertname: RtugateSlaveOffline
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: pi, bus: a, address: 1, name: relays }
            exp_annotations: { summary: Slave relays at address 1 of bus a on pi is offline }
          - exp_labels: { severity: critical, instance: pi, bus: a, address: 2 }
            exp_annotations: { summary: Slave at address 2 of bus a on pi is offline }

  - name: late replies alert when they go on
    interval: 1m
    input_series:
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="1",kind="late"}'
        values: "0+1x20"
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="2",kind="late"}'
        values: "0 1x19"
    alert_rule_test:
      - alertname: RtugateSlaveSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi, bus: a, address: 1, kind: late }
            exp_annotations: { summary: Address 1 of bus a on pi replies after its timeout }

  - name: errors alert once they rise, and on a bus with no reply at all, but timeouts do not
    interval: 1m
    input_series:
      - series: 'rtugate_line_errors_total{instance="pi",bus="a",address="1",kind="crc"}'
        values: "0+1x20 50+30x20"
      - series: 'rtugate_slave_response_seconds_count{instance="pi",bus="a",address="1"}'
        values: "0+600x41"
      - series: 'rtugate_line_errors_total{instance="pi",bus="b",address="",kind="noise"}'
        values: "0x20 10+10x20"
      - series: 'rtugate_line_errors_total{instance="pi",bus="c",address="1",kind="timeout"}'
        values: "0+60x41"
    alert_rule_test:
      - { alertname: RtugateLineErrorsRising, eval_time: 20m }
      - alertname: RtugateLineErrorsRising
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi, bus: a }
            exp_annotations: { summary: Bus a on pi has damaged replies or noise }
          - exp_labels: { severity: warning, instance: pi, bus: b }
            exp_annotations: { summary: Bus b on pi has damaged replies or noise }

  - name: a line alerts at 90%, and neither at 80% nor for reading ahead
    interval: 1m
    input_series:
      - { series: 'rtugate_bus_busy_seconds_total{instance="pi",bus="a"}', values: "0+54x20" }
      - { series: 'rtugate_bus_busy_seconds_total{instance="pi",bus="b"}', values: "0+48x20" }
      - { series: 'rtugate_bus_busy_seconds_total{instance="pi",bus="c"}', values: "0+59x20" }
      - { series: 'rtugate_bus_background_seconds_total{instance="pi",bus="c"}', values: "0+50x20" }
    alert_rule_test:
      - { alertname: RtugateLineNearlyFull, eval_time: 10m }
      - alertname: RtugateLineNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi, bus: a }
            exp_annotations: { summary: Bus a on pi is busy 90% of the time }

  - name: a listener without its address, a failed reload and a certificate near its end alert
    interval: 1m
    input_series:
      - { series: 'rtugate_listener_up{instance="pi",listener="a"}', values: "0x10" }
      - { series: 'rtugate_listener_up{instance="pi",listener="b"}', values: "0 1x9" }
      - { series: 'rtugate_config_last_reload_successful{instance="pi"}', values: "1 0x9" }
      - series: 'rtugate_tls_certificate_expiry_timestamp_seconds{instance="pi",listener="a",certificate="server"}'
        values: "2592300x10"
    alert_rule_test:
      - alertname: RtugateListenerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: pi, listener: a }
            exp_annotations: { summary: Listener a on pi has no address or port }
      - { alertname: RtugateReloadFailed, eval_time: 5m }
      - alertname: RtugateReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi }
            exp_annotations: { summary: "The configuration on pi is bad, and a restart would fail" }
      - { alertname: RtugateCertificateExpiring, eval_time: 4m }
      - alertname: RtugateCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: pi, listener: a, certificate: server }
            exp_annotations:
              summary: The server certificate of listener a on pi has less than 30 days left
