# Alert rules for servers that are scraped as the job "tandem".
groups:
  # Is the federation healthy?
  - name: tandem-federation
    rules:
      - alert: TandemDown
        expr: up{job="tandem"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: TandemNotReady
        expr: tandem_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is stuck starting or draining."
      - alert: TandemRestarting
        expr: changes(process_start_time_seconds{job="tandem"}[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Read its log."
      - alert: TandemPeerDown
        expr: tandem_peer_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}. Run tandem peer status."
      - alert: TandemPeerOutOfSync
        expr: tandem_peer_in_sync == 0 and tandem_peer_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not in sync with {{ $labels.peer }}. Run tandem peer status."
      - alert: TandemClockSkew
        expr: abs(tandem_peer_clock_skew_seconds) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clocks of {{ $labels.instance }} and {{ $labels.peer }} differ. Check NTP."

  # Could we lose the primary now?
  - name: tandem-standby
    rules:
      - alert: TandemNoBackupReady
        expr: |
          max by (domain) (
            (tandem_pairs_covered_users >= bool tandem_pairs_users)
            * on (instance, backup) group_left ()
            label_replace(tandem_peer_in_sync, "backup", "$1", "peer", "(.*)")
          ) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No backup of {{ $labels.domain }} is in sync and can authenticate every user."
      - alert: TandemPairsRunningOut
        expr: tandem_pairs_cover_seconds < 1800 and tandem_pairs_covered_users > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.backup }} could stand in for {{ $labels.domain }} for under 30 minutes."
      - alert: TandemStoreDown
        expr: tandem_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its database. A restart now would lose changes."
      - alert: TandemStoreBehind
        expr: tandem_store_lag_seconds > 5 or tandem_store_subscriber_lag_seconds > 30
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The database of {{ $labels.instance }} is slow or hangs."
      - alert: TandemReloadRefused
        expr: |
          increase(tandem_reloads_total{result="refused"}[1h]) > 0
          unless ignoring (result) increase(tandem_reloads_total{result="done"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its configuration, and might not start again. Run tandem check."

  # Why are calls failing?
  - name: tandem-calls
    rules:
      - alert: TandemCallsFailing
        expr: |
          sum by (instance) (increase(tandem_calls_total{result="failed"}[10m])) > 10
          and
          sum by (instance) (rate(tandem_calls_total{result="failed"}[10m]))
            / sum by (instance) (rate(tandem_calls_total[10m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over a fifth of the calls at {{ $labels.instance }} fail. Run tandem call list."
      - alert: TandemTrunkDown
        expr: max by (instance, trunk) (tandem_gateway_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No gateway of {{ $labels.trunk }} answers {{ $labels.instance }}."
      - alert: TandemGatewayDown
        expr: tandem_gateway_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.gateway }} of {{ $labels.trunk }} does not answer {{ $labels.instance }}."
      - alert: TandemRtpengineDown
        expr: tandem_rtpengine_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "rtpengine at {{ $labels.address }} does not answer {{ $labels.instance }}. Calls through a NAT may be silent."
      - alert: TandemOverloaded
        expr: |
          sum by (instance) (rate(tandem_requests_refused_total{reason=~"overload|full"}[2m])) > 0
          or sum by (instance) (rate(tandem_udp_overflows_total[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is turning requests away or losing datagrams."
      - alert: TandemScriptErrors
        expr: increase(tandem_script_errors_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The routing script of {{ $labels.instance }} fails. The log names the line."
      - alert: TandemDnsFailing
        expr: |
          sum by (instance) (rate(tandem_dns_lookups_total{result=~"failed|overload"}[5m]))
            / sum by (instance) (rate(tandem_dns_lookups_total[5m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over a fifth of the DNS lookups of {{ $labels.instance }} fail."
      - alert: TandemBackupCannotAuthenticate
        expr: rate(tandem_auth_total{result="no_pair"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is turning users away because it has no pairs for them."
      - alert: TandemConnectionLimit
        expr: rate(tandem_connections_refused_total{limit!="connections_per_source"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses connections at its limit on {{ $labels.limit }}."
      - alert: TandemCallRecordsLost
        expr: increase(tandem_call_records_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is losing call records."
      - alert: TandemPanicked
        expr: increase(tandem_worker_panics_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A worker of {{ $labels.instance }} outlived a fault. Please report the line in its log."
