groups:
  - name: airlease
    rules:
      - alert: AirleaseControllerDown
        expr: up{job="airlease"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Controller {{ $labels.instance }} does not answer"
          remedy: Read its log and restart it. Without a controller, leases run out and customers return to cellular.

      - alert: AirleaseBrokerUnreachable
        expr: airlease_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Controller {{ $labels.instance }} has lost the broker"
          remedy: Check that the broker runs and that its certificate is in date; the broker_unreachable log line gives the cause.

      - alert: AirleaseLedgerUnavailable
        expr: airlease_ledger_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Zone {{ $labels.zone }} cannot write its ledger"
          remedy: Free disk space or bring the database back; the log gives the cause. Leasing resumes by itself.

      - alert: AirleaseNoEpochs
        expr: >-
          sum by (zone) (increase(airlease_epochs_total[5m])) == 0
          and max by (zone) (airlease_epoch_length_seconds) < 240
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Zone {{ $labels.zone }} has closed no epoch for five minutes"
          remedy: See which controller has airlease_leader at 1, and read its epoch_not_leased log lines.

      - alert: AirleaseEpochsOverrun
        expr: sum by (zone) (increase(airlease_epoch_overruns_total[10m])) > 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} sends directives after leases have lapsed"
          remedy: Give the controller more CPU, raise market.epoch_seconds, or split the zone.

      - alert: AirleaseOptimalFallsBack
        expr: sum by (zone) (increase(airlease_clearing_fallbacks_total[10m])) > 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} is too hard for the optimal auction"
          remedy: Set market.mechanism to clock, which is truthful at any size.

      - alert: AirleaseApsLost
        expr: >-
          sum by (zone) (airlease_aps_online)
          < 0.5 * sum by (zone) (avg_over_time(airlease_aps_online[1h]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} has lost over half its APs"
          remedy: Check the broker's port for APs, its revocation list, and the enrolment port by which APs renew.

      - alert: AirleaseApOfflineForADay
        expr: sum by (zone) (airlease_aps_offline_for_a_day) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} has APs that have been offline for a day: {{ $value }}"
          remedy: Run airlease aps --state offline to see which, and call their owners. Draining an AP stops it from being counted.

      - alert: AirleaseOnlineShareFalling
        expr: >-
          1 - sum by (zone) (airlease_aps_offline) / sum by (zone) (airlease_aps_joined)
          < 0.9 * quantile_over_time(0.9,
            (1 - sum by (zone) (airlease_aps_offline) / (sum by (zone) (airlease_aps_joined) > 0))[7d:10m])
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "In zone {{ $labels.zone }} the share of APs online is over a tenth below the past week's usual best"
          remedy: Run airlease aps --state offline, and look for a version, a sector or a time that they share.

      - alert: AirleaseReloadRefused
        expr: airlease_settings_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Controller {{ $labels.instance }} refused its changed settings, and runs on the old ones"
          remedy: Run airlease check-config, mend what it names, and run airlease reload. A restart would fail on the same file.

      - alert: AirleaseLoadsLate
        expr: sum by (zone) (airlease_sectors{load="usual"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} has sectors whose load is late, and buys for them by the usual one"
          remedy: Check the feed of loads. airlease sectors list gives each load's age, and load_poll_failed in the log a poll's fault.

      - alert: AirleaseLoadsMissing
        expr: sum by (zone) (airlease_sectors{load="none"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} has sectors with no load at all, and buys nothing for them"
          remedy: Send their loads, or mend their names. airlease sectors list shows which have APs and no load.

      - alert: AirleaseMessagesRefused
        expr: sum by (zone, kind, reason) (rate(airlease_messages_refused_total{reason!="stale"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} refuses {{ $labels.kind }} messages: {{ $labels.reason }}"
          remedy: The message_refused log lines name the sender. Fix it, or run airlease revoke on an AP that floods.

      - alert: AirleaseDeliveryShort
        expr: >-
          sum by (zone) (rate(airlease_withheld_money_total[10m]))
          > 0.25 * sum by (zone) (rate(airlease_paid_money_total[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} withholds over a fifth of its payments"
          remedy: Run airlease statement --by reason to find the APs and the cause, and drain the worst.

      - alert: AirleaseMovesFail
        expr: >-
          sum by (zone) (rate(airlease_steering_total{result="unconfirmed"}[10m]))
          > 0.5 * sum by (zone) (rate(airlease_steering_total{result="moved"}[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "In zone {{ $labels.zone }} over a third of moves never arrive"
          remedy: Check that the APs share one SSID and its credentials, and run airlease-agent doctor on the targets.

      - alert: AirleaseDailyCapNear
        expr: max by (zone) (airlease_daily_cap_used_ratio) > 0.9
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Zone {{ $labels.zone }} has used over 90% of today's cap"
          remedy: Raise market.daily_cap, or accept that offloading stops until midnight UTC.

      - alert: AirleaseApsSuspended
        expr: sum by (zone) (increase(airlease_suspensions_total[1h])) > 0
        labels: {severity: info}
        annotations:
          summary: "Zone {{ $labels.zone }} has suspended an AP in the last hour"
          remedy: The ap_suspended log line names it. If many go at once, suspect the observations before the owners.

      - alert: AirleaseObservationsLate
        expr: >-
          sum by (zone) (rate(airlease_observations_total{fate="late"}[10m]))
          > 0.1 * sum by (zone) (rate(airlease_observations_total[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of zone {{ $labels.zone }}'s observations come after settlement"
          remedy: Send each before the epoch after its own has ended. Until then, what they saw is paid for in full.

      - alert: AirleaseBidsLost
        expr: rate(airlease_bids_lost_total[10m]) > 0.05 * rate(airlease_bids_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of zone {{ $labels.zone }}'s bids do not reach controller {{ $labels.instance }}"
          remedy: Raise the broker's queue for one client to ten messages for each AP. docs/brokers.md names the setting.

      - alert: AirleaseMessagesDropped
        expr: increase(airlease_messages_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Controller {{ $labels.instance }} has messages that the broker hangs up on"
          remedy: The log gives the topic. Allow it in the broker's access rules, and raise the packet limit to 263000 bytes.

      - alert: AirleaseCertificateExpires
        expr: airlease_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.certificate }} expires within 30 days"
          remedy: Run airlease certify, and restart the broker and the controllers.

  - name: airlease-gateway
    rules:
      - alert: AirleaseGatewayDown
        expr: up{job="airlease-gateway"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Gateway {{ $labels.instance }} does not answer"
          remedy: Read its log and restart it. Its APs have shut their doors, and their guests go within ten epochs.

      - alert: AirleaseGatewayShut
        expr: airlease_gateway_door_open == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Gateway {{ $labels.instance }} can sign nobody in"
          remedy: The gateway_fault or radius_ended log line gives the cause. The doors open again by themselves.

      - alert: AirleaseGatewayUnheard
        expr: >-
          time() - max by (zone) (airlease_gateway_heard_timestamp_seconds > 0)
          > 4 * max by (zone) (airlease_epoch_length_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Zone {{ $labels.zone }} hears nothing from its gateway"
          remedy: Check the gateway's broker settings and zones, the broker's access rules, and that a tunnelled AP is bidding.

      - alert: AirleaseGatewayTunnelsLost
        expr: >-
          airlease_gateway_peers_linked < 0.5 * avg_over_time(airlease_gateway_peers_linked[1h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} has lost over half its tunnels"
          remedy: Check its line, and that tunnel.public_host and its UDP port still lead to it.

      - alert: AirleaseGatewaySignInsUnanswered
        expr: >-
          sum by (instance) (rate(airlease_gateway_sign_ins_total{result="unanswered"}[10m]))
          > 0.1 * sum by (instance) (rate(airlease_gateway_sign_ins_total[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} leaves over a tenth of sign-ins unanswered"
          remedy: A carrier is silent or names nobody, or no address is left. The log says which.

      - alert: AirleaseGatewayPortsLow
        expr: airlease_gateway_port_blocks_used_ratio > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} has given out over 80% of its blocks of ports"
          remedy: Add to guests.public_addresses. With no block left, new guests are not served or cannot be traced.

      - alert: AirleaseGatewayAddressesLow
        expr: airlease_gateway_addresses_used_ratio > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} has used over 80% of its addresses for {{ $labels.pool }}"
          remedy: Widen tunnel.network and restart it at a quiet hour, since every guest must then join again.

      - alert: AirleaseGatewayCertificateExpires
        expr: airlease_gateway_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate that phones check at {{ $labels.instance }} expires within 30 days"
          remedy: Restart the gateway, which issues itself a new one. Guests stay online.
