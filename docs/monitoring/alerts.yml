# Alert rules for Prometheus. They expect the scrape job to be named dalp-gateway.
groups:
  - name: dalp-gateway
    rules:
      - alert: GatewayDown
        expr: up{job="dalp-gateway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read `journalctl -u dalp-gateway`."
      - alert: GatewayNotReady
        expr: dalp_gateway_ready == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its store or audit log. /readyz says which."
      - alert: GatewayAuditFailing
        expr: increase(dalp_gateway_audit_errors_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit log, and refuses signing requests. Check the disk."
      - alert: GatewayWebhookBehind
        expr: dalp_gateway_webhook_lag_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: "A webhook of {{ $labels.instance }} is over 5 minutes behind. `dalp-gateway doctor` names one that fails."
      - alert: GatewayUpstreamDown
        expr: dalp_gateway_upstream_addresses{state="healthy"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No address of {{ $labels.upstream }} is healthy. `dalp-gateway doctor` gives the cause."
      - alert: GatewayServerErrors
        expr: >-
          sum by (instance, route) (rate(dalp_gateway_responses_total{class="5xx"}[5m]))
          / sum by (instance, route) (rate(dalp_gateway_responses_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the answers on {{ $labels.route }} are 5xx."
      - alert: GatewayCertificateExpiring
        expr: (dalp_gateway_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 14 days. `dalp-gateway doctor` names it."
      - alert: GatewayAcmeFailing
        expr: dalp_gateway_acme_failing > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot get a certificate by ACME. `dalp-gateway doctor` gives the cause."
      - alert: GatewayConfigRefused
        expr: dalp_gateway_config_valid == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves an older config, and would not restart. Run `dalp-gateway check`."
      - alert: GatewayRestartNeeded
        expr: dalp_gateway_restart_needed == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "A setting on {{ $labels.instance }} waits for a restart. The log names it."
      - alert: GatewayWalletLocked
        expr: increase(dalp_gateway_lockouts_total{kind="wallet"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Wrong values locked a wallet; a session may be stolen. See `dalp-gateway wallet list`."
      - alert: GatewaySignInFailures
        expr: sum(rate(dalp_gateway_sign_ins_total{result!="ok"}[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 30 sign-ins a minute fail. See `dalp-gateway audit search --result refused --since 1h`."
      - alert: GatewayRefusingConnections
        expr: increase(dalp_gateway_rejected_connections_total{reason=~"limit|accept"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at limits.connections or out of file descriptors."
      - alert: GatewayMailFailing
        expr: >-
          increase(dalp_gateway_mails_total{result="failed"}[15m]) > 0
          or increase(dalp_gateway_mails_total{result="deferred"}[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not send mail. The log gives the cause."
      - alert: GatewayAccessLogDropping
        expr: increase(dalp_gateway_access_log_dropped_total[15m]) > 0
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} drops access log lines. Check the disk."
