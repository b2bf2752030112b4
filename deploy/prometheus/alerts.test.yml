# Run with `promtool test rules alerts.test.yml`. Each sudden fault begins in the tenth minute.

rule_files:
  - alerts.yml

tests:
  - name: AirleaseControllerDown
    interval: 1m
    input_series:
      - series: up{job="airlease",instance="a"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseControllerDown, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseControllerDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: airlease, instance: a, severity: critical}
            exp_annotations:
              summary: "Controller a does not answer"
              remedy: Read its log and restart it. Without a controller, leases run out and customers return to cellular.

  - name: AirleaseBrokerUnreachable
    interval: 1m
    input_series:
      - series: airlease_broker_connected{instance="a"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseBrokerUnreachable, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseBrokerUnreachable
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: "Controller a has lost the broker"
              remedy: Check that the broker runs and that its certificate is in date; the broker_unreachable log line gives the cause.

  - name: AirleaseLedgerUnavailable
    interval: 1m
    input_series:
      - series: airlease_ledger_up{zone="north"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseLedgerUnavailable, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseLedgerUnavailable
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: critical}
            exp_annotations:
              summary: "Zone north cannot write its ledger"
              remedy: Free disk space or bring the database back; the log gives the cause. Leasing resumes by itself.

  - name: AirleaseNoEpochs
    interval: 1m
    input_series:
      - series: airlease_epochs_total{zone="north",mode="live"}
        values: 0+2x9 18x20
      - series: airlease_epoch_length_seconds{zone="north"}
        values: 30x30
    alert_rule_test:
      - {alertname: AirleaseNoEpochs, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseNoEpochs
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: critical}
            exp_annotations:
              summary: "Zone north has closed no epoch for five minutes"
              remedy: See which controller has airlease_leader at 1, and read its epoch_not_leased log lines.

  - name: AirleaseEpochsOverrun
    interval: 1m
    input_series:
      - series: airlease_epoch_overruns_total{zone="north"}
        values: 0x9 1+1x20
    alert_rule_test:
      - {alertname: AirleaseEpochsOverrun, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseEpochsOverrun
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north sends directives after leases have lapsed"
              remedy: Give the controller more CPU, raise market.epoch_seconds, or split the zone.

  - name: AirleaseOptimalFallsBack
    interval: 1m
    input_series:
      - series: airlease_clearing_fallbacks_total{zone="north"}
        values: 0x9 1+1x20
    alert_rule_test:
      - {alertname: AirleaseOptimalFallsBack, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseOptimalFallsBack
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north is too hard for the optimal auction"
              remedy: Set market.mechanism to clock, which is truthful at any size.

  - name: AirleaseApsLost
    interval: 1m
    input_series:
      - series: airlease_aps_online{zone="north"}
        values: 100x9 5x20
    alert_rule_test:
      - {alertname: AirleaseApsLost, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseApsLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north has lost over half its APs"
              remedy: Check the broker's port for APs, its revocation list, and the enrolment port by which APs renew.

  - name: AirleaseApOfflineForADay
    interval: 1m
    input_series:
      - series: airlease_aps_offline_for_a_day{zone="north"}
        values: 0x9 2x20
    alert_rule_test:
      - {alertname: AirleaseApOfflineForADay, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseApOfflineForADay
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north has APs that have been offline for a day: 2"
              remedy: Run airlease aps --state offline to see which, and call their owners. Draining an AP stops it from being counted.

  - name: AirleaseOnlineShareFalling
    interval: 5m
    input_series:
      - series: airlease_aps_joined{zone="north"}
        values: 100x12 200x40
      - series: airlease_aps_offline{zone="north"}
        values: 5x12 10x6 10+2x30
    alert_rule_test:
      - {alertname: AirleaseOnlineShareFalling, eval_time: 2h, exp_alerts: []}
      - alertname: AirleaseOnlineShareFalling
        eval_time: 3h
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "In zone north the share of APs online is over a tenth below the past week's usual best"
              remedy: Run airlease aps --state offline, and look for a version, a sector or a time that they share.

  - name: AirleaseReloadRefused
    interval: 1m
    input_series:
      - series: airlease_settings_reload_ok{instance="a"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseReloadRefused, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseReloadRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: "Controller a refused its changed settings, and runs on the old ones"
              remedy: Run airlease check-config, mend what it names, and run airlease reload. A restart would fail on the same file.

  - name: AirleaseLoadsLate
    interval: 1m
    input_series:
      - series: airlease_sectors{zone="north",load="usual"}
        values: 0x9 2x20
      - series: airlease_sectors{zone="north",load="measured"}
        values: 5x9 3x20
    alert_rule_test:
      - {alertname: AirleaseLoadsLate, eval_time: 20m, exp_alerts: []}
      - alertname: AirleaseLoadsLate
        eval_time: 28m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north has sectors whose load is late, and buys for them by the usual one"
              remedy: Check the feed of loads. airlease sectors list gives each load's age, and load_poll_failed in the log a poll's fault.

  - name: AirleaseLoadsMissing
    interval: 1m
    input_series:
      - series: airlease_sectors{zone="north",load="none"}
        values: 0x9 2x20
      - series: airlease_sectors{zone="north",load="measured"}
        values: 5x9 3x20
    alert_rule_test:
      - {alertname: AirleaseLoadsMissing, eval_time: 20m, exp_alerts: []}
      - alertname: AirleaseLoadsMissing
        eval_time: 28m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north has sectors with no load at all, and buys nothing for them"
              remedy: Send their loads, or mend their names. airlease sectors list shows which have APs and no load.

  - name: AirleaseMessagesRefused
    interval: 1m
    input_series:
      - series: airlease_messages_refused_total{zone="north",kind="bid",reason="rate"}
        values: 0x9 600+600x20
      - series: airlease_messages_refused_total{zone="north",kind="bid",reason="stale"}
        values: 0+600x30
    alert_rule_test:
      - {alertname: AirleaseMessagesRefused, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseMessagesRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, kind: bid, reason: rate, severity: warning}
            exp_annotations:
              summary: "Zone north refuses bid messages: rate"
              remedy: The message_refused log lines name the sender. Fix it, or run airlease revoke on an AP that floods.

  - name: AirleaseDeliveryShort
    interval: 1m
    input_series:
      - series: airlease_withheld_money_total{zone="north",reason="vanished"}
        values: 0+1x9 19+10x20
      - series: airlease_paid_money_total{zone="north"}
        values: 0+10x30
    alert_rule_test:
      - {alertname: AirleaseDeliveryShort, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseDeliveryShort
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north withholds over a fifth of its payments"
              remedy: Run airlease statement --by reason to find the APs and the cause, and drain the worst.

  - name: AirleaseMovesFail
    interval: 1m
    input_series:
      - series: airlease_steering_total{zone="north",result="unconfirmed"}
        values: 0+1x9 29+20x20
      - series: airlease_steering_total{zone="north",result="moved"}
        values: 0+10x30
    alert_rule_test:
      - {alertname: AirleaseMovesFail, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseMovesFail
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "In zone north over a third of moves never arrive"
              remedy: Check that the APs share one SSID and its credentials, and run airlease-agent doctor on the targets.

  - name: AirleaseDailyCapNear
    interval: 1m
    input_series:
      - series: airlease_daily_cap_used_ratio{zone="north"}
        values: 0.5x9 0.95x20
    alert_rule_test:
      - {alertname: AirleaseDailyCapNear, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseDailyCapNear
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Zone north has used over 90% of today's cap"
              remedy: Raise market.daily_cap, or accept that offloading stops until midnight UTC.

  - name: AirleaseApsSuspended
    interval: 1m
    input_series:
      - series: airlease_suspensions_total{zone="north"}
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: AirleaseApsSuspended, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseApsSuspended
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: info}
            exp_annotations:
              summary: "Zone north has suspended an AP in the last hour"
              remedy: The ap_suspended log line names it. If many go at once, suspect the observations before the owners.

  - name: AirleaseObservationsLate
    interval: 1m
    input_series:
      - series: airlease_observations_total{zone="north",fate="late"}
        values: 0x9 0+50x20
      - series: airlease_observations_total{zone="north",fate="counted"}
        values: 0+100x30
    alert_rule_test:
      - {alertname: AirleaseObservationsLate, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseObservationsLate
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: warning}
            exp_annotations:
              summary: "Over a tenth of zone north's observations come after settlement"
              remedy: Send each before the epoch after its own has ended. Until then, what they saw is paid for in full.

  - name: AirleaseBidsLost
    interval: 1m
    input_series:
      - series: airlease_bids_total{instance="one", zone="north"}
        values: 0+100x60
      - series: airlease_bids_lost_total{instance="one", zone="north"}
        values: 0+1x29 50+20x30
    alert_rule_test:
      - {alertname: AirleaseBidsLost, eval_time: 29m, exp_alerts: []}
      - alertname: AirleaseBidsLost
        eval_time: 55m
        exp_alerts:
          - exp_labels: {instance: one, zone: north, severity: warning}
            exp_annotations:
              summary: "Over 5% of zone north's bids do not reach controller one"
              remedy: Raise the broker's queue for one client to ten messages for each AP. docs/brokers.md names the setting.

  - name: AirleaseMessagesDropped
    interval: 1m
    input_series:
      - series: airlease_messages_dropped_total{instance="one"}
        values: 0x9 0+1x20
    alert_rule_test:
      - {alertname: AirleaseMessagesDropped, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseMessagesDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning}
            exp_annotations:
              summary: "Controller one has messages that the broker hangs up on"
              remedy: The log gives the topic. Allow it in the broker's access rules, and raise the packet limit to 263000 bytes.

  - name: AirleaseCertificateExpires
    interval: 1m
    input_series:
      - series: airlease_certificate_expiry_timestamp_seconds{certificate="broker"}
        values: 2592900x30
    alert_rule_test:
      - {alertname: AirleaseCertificateExpires, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseCertificateExpires
        eval_time: 25m
        exp_alerts:
          - exp_labels: {certificate: broker, severity: warning}
            exp_annotations:
              summary: "The certificate broker expires within 30 days"
              remedy: Run airlease certify, and restart the broker and the controllers.

  - name: AirleaseGatewayDown
    interval: 1m
    input_series:
      - series: up{job="airlease-gateway",instance="one"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseGatewayDown, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: airlease-gateway, instance: one, severity: critical}
            exp_annotations:
              summary: "Gateway one does not answer"
              remedy: Read its log and restart it. Its APs have shut their doors, and their guests go within ten epochs.

  - name: AirleaseGatewayShut
    interval: 1m
    input_series:
      - series: airlease_gateway_door_open{instance="one"}
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: AirleaseGatewayShut, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayShut
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: critical}
            exp_annotations:
              summary: "Gateway one can sign nobody in"
              remedy: The gateway_fault or radius_ended log line gives the cause. The doors open again by themselves.

  - name: AirleaseGatewayUnheard
    interval: 1m
    input_series:
      - series: airlease_gateway_heard_timestamp_seconds{zone="north"}
        values: 1+60x9 541x20
      - series: airlease_epoch_length_seconds{zone="north"}
        values: 30x30
    alert_rule_test:
      - {alertname: AirleaseGatewayUnheard, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayUnheard
        eval_time: 25m
        exp_alerts:
          - exp_labels: {zone: north, severity: critical}
            exp_annotations:
              summary: "Zone north hears nothing from its gateway"
              remedy: Check the gateway's broker settings and zones, the broker's access rules, and that a tunnelled AP is bidding.

  - name: AirleaseGatewayTunnelsLost
    interval: 1m
    input_series:
      - series: airlease_gateway_peers_linked{instance="one"}
        values: 100x9 5x20
    alert_rule_test:
      - {alertname: AirleaseGatewayTunnelsLost, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayTunnelsLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning}
            exp_annotations:
              summary: "Gateway one has lost over half its tunnels"
              remedy: Check its line, and that tunnel.public_host and its UDP port still lead to it.

  - name: AirleaseGatewaySignInsUnanswered
    interval: 1m
    input_series:
      - series: airlease_gateway_sign_ins_total{instance="one",result="unanswered"}
        values: 0x9 0+50x20
      - series: airlease_gateway_sign_ins_total{instance="one",result="accepted"}
        values: 0+100x30
    alert_rule_test:
      - {alertname: AirleaseGatewaySignInsUnanswered, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewaySignInsUnanswered
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning}
            exp_annotations:
              summary: "Gateway one leaves over a tenth of sign-ins unanswered"
              remedy: A carrier is silent or names nobody, or no address is left. The log says which.

  - name: AirleaseGatewayPortsLow
    interval: 1m
    input_series:
      - series: airlease_gateway_port_blocks_used_ratio{instance="one"}
        values: 0.7x9 0.9x20
    alert_rule_test:
      - {alertname: AirleaseGatewayPortsLow, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayPortsLow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning}
            exp_annotations:
              summary: "Gateway one has given out over 80% of its blocks of ports"
              remedy: Add to guests.public_addresses. With no block left, new guests are not served or cannot be traced.

  - name: AirleaseGatewayAddressesLow
    interval: 1m
    input_series:
      - series: airlease_gateway_addresses_used_ratio{instance="one",pool="guests"}
        values: 0.1x9 0.9x20
    alert_rule_test:
      - {alertname: AirleaseGatewayAddressesLow, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayAddressesLow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, pool: guests, severity: warning}
            exp_annotations:
              summary: "Gateway one has used over 80% of its addresses for guests"
              remedy: Widen tunnel.network and restart it at a quiet hour, since every guest must then join again.

  - name: AirleaseGatewayCertificateExpires
    interval: 1m
    input_series:
      - series: airlease_gateway_certificate_expiry_timestamp_seconds{instance="one"}
        values: 2592900x30
    alert_rule_test:
      - {alertname: AirleaseGatewayCertificateExpires, eval_time: 9m, exp_alerts: []}
      - alertname: AirleaseGatewayCertificateExpires
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning}
            exp_annotations:
              summary: "The certificate that phones check at one expires within 30 days"
              remedy: Restart the gateway, which issues itself a new one. Guests stay online.
