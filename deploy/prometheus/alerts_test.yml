# Run with: promtool test rules alerts_test.yml
# In each test the instance a has the fault, and the instance z only looks as if it might.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tandem",instance="a"}', values: 0x30 }
      - { series: 'up{job="tandem",instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: tandem }
            exp_annotations:
              summary: "a does not answer scrapes."
  - interval: 1m
    input_series:
      - { series: 'tandem_ready{instance="a"}', values: 0x30 }
      - { series: 'tandem_ready{instance="z"}', values: 0 0 1x28 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemNotReady
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a is stuck starting or draining."
  - interval: 1m
    input_series:
      - { series: 'process_start_time_seconds{job="tandem",instance="a"}', values: 0+60x30 }
      - { series: 'process_start_time_seconds{job="tandem",instance="z"}', values: 0x14 900x15 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemRestarting
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, job: tandem }
            exp_annotations:
              summary: "a keeps restarting. Read its log."
  - interval: 1m
    input_series:
      - { series: 'tandem_peer_up{peer="b",instance="a"}', values: 0x30 }
      - { series: 'tandem_peer_up{peer="b",instance="z"}', values: 1x19 0 1x9 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemPeerDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, peer: b }
            exp_annotations:
              summary: "a cannot reach b. Run tandem peer status."
  - interval: 1m
    input_series:
      - { series: 'tandem_peer_in_sync{peer="b",instance="a"}', values: 0x30 }
      - { series: 'tandem_peer_in_sync{peer="b",instance="z"}', values: 0x30 }
      - { series: 'tandem_peer_up{peer="b",instance="a"}', values: 1x30 }
      - { series: 'tandem_peer_up{peer="b",instance="z"}', values: 0x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemPeerOutOfSync
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, peer: b }
            exp_annotations:
              summary: "a is not in sync with b. Run tandem peer status."
  - interval: 1m
    input_series:
      - { series: 'tandem_peer_clock_skew_seconds{peer="b",instance="a"}', values: -9x30 }
      - { series: 'tandem_peer_clock_skew_seconds{peer="b",instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemClockSkew
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, peer: b }
            exp_annotations:
              summary: "The clocks of a and b differ. Check NTP."
  - interval: 1m
    input_series:
      - { series: 'tandem_pairs_users{instance="a",domain="short",backup="b"}', values: 5x30 }
      - { series: 'tandem_pairs_covered_users{instance="a",domain="short",backup="b"}', values: 4x30 }
      - { series: 'tandem_pairs_users{instance="a",domain="cut-off",backup="c"}', values: 5x30 }
      - { series: 'tandem_pairs_covered_users{instance="a",domain="cut-off",backup="c"}', values: 5x30 }
      - { series: 'tandem_pairs_users{instance="z",domain="safe",backup="b"}', values: 5x30 }
      - { series: 'tandem_pairs_covered_users{instance="z",domain="safe",backup="b"}', values: 5x30 }
      - { series: 'tandem_pairs_users{instance="z",domain="safe",backup="c"}', values: 5x30 }
      - { series: 'tandem_pairs_covered_users{instance="z",domain="safe",backup="c"}', values: 5x30 }
      - { series: 'tandem_peer_in_sync{instance="a",peer="b"}', values: 1x30 }
      - { series: 'tandem_peer_in_sync{instance="a",peer="c"}', values: 0x30 }
      - { series: 'tandem_peer_in_sync{instance="z",peer="b"}', values: 1x30 }
      - { series: 'tandem_peer_in_sync{instance="z",peer="c"}', values: 0x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemNoBackupReady
        exp_alerts:
          - exp_labels: { severity: critical, domain: short }
            exp_annotations:
              summary: "No backup of short is in sync and can authenticate every user."
          - exp_labels: { severity: critical, domain: cut-off }
            exp_annotations:
              summary: "No backup of cut-off is in sync and can authenticate every user."
  - interval: 1m
    input_series:
      - { series: 'tandem_pairs_cover_seconds{domain="d",backup="b",instance="a"}', values: 600x30 }
      - { series: 'tandem_pairs_cover_seconds{domain="d",backup="b",instance="z"}', values: 86400x30 }
      - { series: 'tandem_pairs_covered_users{domain="d",backup="b",instance="a"}', values: 5x30 }
      - { series: 'tandem_pairs_covered_users{domain="d",backup="b",instance="z"}', values: 5x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemPairsRunningOut
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, domain: d, backup: b }
            exp_annotations:
              summary: "b could stand in for d for under 30 minutes."
  - interval: 1m
    input_series:
      - { series: 'tandem_store_up{instance="a"}', values: 0x30 }
      - { series: 'tandem_store_up{instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemStoreDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a cannot use its database. A restart now would lose changes."
  - interval: 1m
    input_series:
      - { series: 'tandem_store_lag_seconds{instance="a"}', values: 20x30 }
      - { series: 'tandem_store_lag_seconds{instance="z"}', values: 0.2x30 }
      - { series: 'tandem_store_subscriber_lag_seconds{instance="a"}', values: 1x30 }
      - { series: 'tandem_store_subscriber_lag_seconds{instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemStoreBehind
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The database of a is slow or hangs."
  - interval: 1m
    input_series:
      - { series: 'tandem_reloads_total{result="refused",instance="a"}', values: 0x9 1x20 }
      - { series: 'tandem_reloads_total{result="refused",instance="z"}', values: 0x9 1x20 }
      - { series: 'tandem_reloads_total{result="done",instance="a"}', values: 0x30 }
      - { series: 'tandem_reloads_total{result="done",instance="z"}', values: 0x11 1x18 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemReloadRefused
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, result: refused }
            exp_annotations:
              summary: "a refused its configuration, and might not start again. Run tandem check."
  - interval: 1m
    input_series:
      - { series: 'tandem_calls_total{result="failed",instance="a"}', values: 0+5x30 }
      - { series: 'tandem_calls_total{result="failed",instance="z"}', values: 0+5x30 }
      - { series: 'tandem_calls_total{result="answered",instance="a"}', values: 0+5x30 }
      - { series: 'tandem_calls_total{result="answered",instance="z"}', values: 0+100x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemCallsFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Over a fifth of the calls at a fail. Run tandem call list."
  - interval: 1m
    input_series:
      - { series: 'tandem_gateway_up{trunk="t",gateway="g",instance="a"}', values: 0x30 }
      - { series: 'tandem_gateway_up{trunk="t",gateway="g",instance="z"}', values: 0x30 }
      - { series: 'tandem_gateway_up{trunk="t",gateway="h",instance="a"}', values: 0x30 }
      - { series: 'tandem_gateway_up{trunk="t",gateway="h",instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemTrunkDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, trunk: t }
            exp_annotations:
              summary: "No gateway of t answers a."
  - interval: 1m
    input_series:
      - { series: 'tandem_gateway_up{trunk="t",gateway="g",instance="a"}', values: 0x30 }
      - { series: 'tandem_gateway_up{trunk="t",gateway="g",instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemGatewayDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, trunk: t, gateway: g }
            exp_annotations:
              summary: "g of t does not answer a."
  - interval: 1m
    input_series:
      - { series: 'tandem_rtpengine_up{address="r",instance="a"}', values: 0x30 }
      - { series: 'tandem_rtpengine_up{address="r",instance="z"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemRtpengineDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, address: r }
            exp_annotations:
              summary: "rtpengine at r does not answer a. Calls through a NAT may be silent."
  - interval: 1m
    input_series:
      - { series: 'tandem_requests_refused_total{reason="overload",instance="a"}', values: 0+9x30 }
      - { series: 'tandem_requests_refused_total{reason="overload",instance="z"}', values: 0x30 }
      - { series: 'tandem_requests_refused_total{reason="rate",instance="a"}', values: 0x30 }
      - { series: 'tandem_requests_refused_total{reason="rate",instance="z"}', values: 0+9x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemOverloaded
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a is turning requests away or losing datagrams."
  - interval: 1m
    input_series:
      - { series: 'tandem_script_errors_total{instance="a"}', values: 0+1x30 }
      - { series: 'tandem_script_errors_total{instance="z"}', values: 3x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemScriptErrors
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The routing script of a fails. The log names the line."
  - interval: 1m
    input_series:
      - { series: 'tandem_dns_lookups_total{result="failed",instance="a"}', values: 0+5x30 }
      - { series: 'tandem_dns_lookups_total{result="failed",instance="z"}', values: 0x30 }
      - { series: 'tandem_dns_lookups_total{result="none",instance="a"}', values: 0+5x30 }
      - { series: 'tandem_dns_lookups_total{result="none",instance="z"}', values: 0+5x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemDnsFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Over a fifth of the DNS lookups of a fail."
  - interval: 1m
    input_series:
      - { series: 'tandem_auth_total{result="no_pair",instance="a"}', values: 0+1x30 }
      - { series: 'tandem_auth_total{result="no_pair",instance="z"}', values: 4x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemBackupCannotAuthenticate
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, result: no_pair }
            exp_annotations:
              summary: "a is turning users away because it has no pairs for them."
  - interval: 1m
    input_series:
      - { series: 'tandem_connections_refused_total{limit="open_files",instance="a"}', values: 0+1x30 }
      - { series: 'tandem_connections_refused_total{limit="open_files",instance="z"}', values: 0x30 }
      - { series: 'tandem_connections_refused_total{limit="connections_per_source",instance="a"}', values: 0x30 }
      - { series: 'tandem_connections_refused_total{limit="connections_per_source",instance="z"}', values: 0+1x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemConnectionLimit
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, limit: open_files }
            exp_annotations:
              summary: "a refuses connections at its limit on open_files."
  - interval: 1m
    input_series:
      - { series: 'tandem_call_records_dropped_total{queue="unsaved",instance="a"}', values: 0+1x30 }
      - { series: 'tandem_call_records_dropped_total{queue="unsaved",instance="z"}', values: 0x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemCallRecordsLost
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, queue: unsaved }
            exp_annotations:
              summary: "a is losing call records."
  - interval: 1m
    input_series:
      - { series: 'tandem_worker_panics_total{instance="a"}', values: 0x9 1x20 }
      - { series: 'tandem_worker_panics_total{instance="z"}', values: 0x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: TandemPanicked
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "A worker of a outlived a fault. Please report the line in its log."
