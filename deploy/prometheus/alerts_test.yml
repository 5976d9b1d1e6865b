# promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: a quick restart passes and an outage fires
    interval: 15s
    input_series:
      - series: 'up{job="fleetreserve", instance="a"}'
        values: 1 1 0 1 1 0x4 1
    alert_rule_test:
      - { alertname: FleetreserveServiceDown, eval_time: 30s, exp_alerts: [] }
      - { alertname: FleetreserveServiceDown, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveServiceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a }
            exp_annotations: &ServiceDown
              summary: "The service is unreachable, or its control loop has stalled."
              runbook: docs/operations.md#fleetreserveservicedown
      - { alertname: FleetreserveServiceDown, eval_time: 2m30s, exp_alerts: [] }

  - name: a stalled loop fires though the scrape works
    interval: 15s
    input_series:
      - series: 'up{job="fleetreserve", instance="a"}'
        values: 1x10
      - series: 'fleetreserve_loop_alive{job="fleetreserve", instance="a"}'
        values: 1x4 0x5
    alert_rule_test:
      - { alertname: FleetreserveServiceDown, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveServiceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a }
            exp_annotations: *ServiceDown

  - name: a missing scrape job fires
    interval: 15s
    input_series:
      - series: 'up{job="other", instance="a"}'
        values: 1x10
    alert_rule_test:
      - alertname: FleetreserveServiceDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve }
            exp_annotations: *ServiceDown

  - name: no meter fires, and a fallback in use does not
    interval: 15s
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="meter_stale", severity="critical"}'
        values: 0 1 0 0 1x3 0
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="meter_degraded", severity="warning"}'
        values: 1x8
    alert_rule_test:
      - { alertname: FleetreserveMeterStale, eval_time: 15s, exp_alerts: [] }
      - { alertname: FleetreserveMeterStale, eval_time: 45s, exp_alerts: [] }
      - alertname: FleetreserveMeterStale
        eval_time: 1m30s
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: meter_stale }
            exp_annotations:
              summary: "No trustworthy frequency or signal, so the reserve is unavailable."
              runbook: docs/operations.md#fleetreservemeterstale
      - { alertname: FleetreserveMeterStale, eval_time: 2m, exp_alerts: [] }

  - name: one brief under-delivery passes and a recurring one fires
    interval: 15s
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="under_delivery", severity="critical"}'
        values: 0x9 1 0x10 1 0 1 0 1 0 1 0x12
    alert_rule_test:
      - { alertname: FleetreserveUnderDelivery, eval_time: 2m30s, exp_alerts: [] }
      - alertname: FleetreserveUnderDelivery
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: under_delivery }
            exp_annotations:
              summary: "Delivery is below the request by more than the product allows."
              runbook: docs/operations.md#fleetreserveunderdelivery
      - { alertname: FleetreserveUnderDelivery, eval_time: 10m, exp_alerts: [] }

  - name: capacity fires in the direction that is short, and not while paused
    interval: 15s
    input_series:
      - series: 'fleetreserve_capacity_lacking_watts{job="fleetreserve", instance="a", direction="up"}'
        values: 0x7 7500x7 20000x8
      - series: 'fleetreserve_capacity_lacking_watts{job="fleetreserve", instance="a", direction="down"}'
        values: 0x15 20000x8
      - series: 'fleetreserve_reserve_available{job="fleetreserve", instance="a"}'
        values: 1x15 0x8
    alert_rule_test:
      - { alertname: FleetreserveCapacityBelowBid, eval_time: 1m45s, exp_alerts: [] }
      - { alertname: FleetreserveCapacityBelowBid, eval_time: 2m30s, exp_alerts: [] }
      - alertname: FleetreserveCapacityBelowBid
        eval_time: 3m30s
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, direction: up }
            exp_annotations:
              summary: "Capacity is 7.5kW short of the up bid."
              runbook: docs/operations.md#fleetreservecapacitybelowbid
      - { alertname: FleetreserveCapacityBelowBid, eval_time: 6m, exp_alerts: [] }

  - name: one connector in a hundred passes and ten fire; those out of service do not count
    interval: 15s
    input_series:
      - series: 'fleetreserve_connectors{job="fleetreserve", instance="a", state="offline"}'
        values: 1x27 10x28
      - series: 'fleetreserve_connectors{job="fleetreserve", instance="a", state="active"}'
        values: 99x27 90x28
      - series: 'fleetreserve_connectors{job="fleetreserve", instance="a", state="out_of_service"}'
        values: 400x56
    alert_rule_test:
      - { alertname: FleetreserveChargersOffline, eval_time: 6m, exp_alerts: [] }
      - { alertname: FleetreserveChargersOffline, eval_time: 10m, exp_alerts: [] }
      - alertname: FleetreserveChargersOffline
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a }
            exp_annotations:
              summary: "10% of the connectors in service are offline."
              runbook: docs/operations.md#fleetreservechargersoffline

  - name: a gateway's short outage passes and a lasting one fires
    interval: 15s
    input_series:
      - series: 'fleetreserve_gateway_state{job="fleetreserve", instance="a", gateway="north", state="lost"}'
        values: 0x3 1x1 0x5 1x12
    alert_rule_test:
      - { alertname: FleetreserveGatewayLost, eval_time: 2m, exp_alerts: [] }
      - alertname: FleetreserveGatewayLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, gateway: north, state: lost }
            exp_annotations:
              summary: "Gateway north is not heard, so its share is not measured."
              runbook: docs/operations.md#fleetreservegatewaylost

  - name: a departure fires once it has been at risk for five minutes
    interval: 15s
    input_series:
      - series: 'fleetreserve_departures_at_risk{job="fleetreserve", instance="a"}'
        values: 0x23 2x24 0
    alert_rule_test:
      - { alertname: FleetreserveDepartureAtRisk, eval_time: 5m45s, exp_alerts: [] }
      - { alertname: FleetreserveDepartureAtRisk, eval_time: 9m, exp_alerts: [] }
      - alertname: FleetreserveDepartureAtRisk
        eval_time: 11m30s
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a }
            exp_annotations:
              summary: "Vehicles likely to leave short of their target: 2."
              runbook: docs/operations.md#fleetreservedepartureatrisk
      - { alertname: FleetreserveDepartureAtRisk, eval_time: 12m15s, exp_alerts: [] }

  - name: a single missed tick and a restart pass, and a run of them fires
    interval: 15s
    input_series:
      - series: 'fleetreserve_missed_ticks_total{job="fleetreserve", instance="a"}'
        values: 50x19 51x3 0x19 0+2x8
    alert_rule_test:
      - { alertname: FleetreserveMissedTicks, eval_time: 5m30s, exp_alerts: [] }
      - { alertname: FleetreserveMissedTicks, eval_time: 7m, exp_alerts: [] }
      - alertname: FleetreserveMissedTicks
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a }
            exp_annotations:
              summary: "The control loop has missed more than three ticks in five minutes."
              runbook: docs/operations.md#fleetreservemissedticks

  - name: one failed write passes and a full disk fires
    interval: 15s
    input_series:
      - series: 'fleetreserve_record_failing{job="fleetreserve", instance="a"}'
        values: 0 1 0 0 1x4 0
    alert_rule_test:
      - { alertname: FleetreserveRecordFailing, eval_time: 15s, exp_alerts: [] }
      - alertname: FleetreserveRecordFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a }
            exp_annotations: &RecordFailing
              summary: "The record is not being written, or has lost ticks."
              runbook: docs/operations.md#fleetreserverecordfailing
      - { alertname: FleetreserveRecordFailing, eval_time: 2m15s, exp_alerts: [] }

  - name: a hanging disk fires by its backlog
    interval: 15s
    input_series:
      - series: 'fleetreserve_record_failing{job="fleetreserve", instance="a"}'
        values: 0x28
      - series: 'fleetreserve_record_backlog_ticks{job="fleetreserve", instance="a"}'
        values: 0+15x28
    alert_rule_test:
      - { alertname: FleetreserveRecordFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: FleetreserveRecordFailing
        eval_time: 6m30s
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a }
            exp_annotations: *RecordFailing

  - name: lost ticks fire for ten minutes
    interval: 15s
    input_series:
      - series: 'fleetreserve_record_dropped_ticks_total{job="fleetreserve", instance="a"}'
        values: 0x4 40x60
    alert_rule_test:
      - { alertname: FleetreserveRecordFailing, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveRecordFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a }
            exp_annotations: *RecordFailing
      - { alertname: FleetreserveRecordFailing, eval_time: 13m, exp_alerts: [] }

  - name: AEM fires for its product, and NEM does not
    interval: 15s
    input_series:
      - series: 'fleetreserve_product_nem_state{job="fleetreserve", instance="a", product="fcr-n"}'
        values: 1x8
      - series: 'fleetreserve_product_aem_state{job="fleetreserve", instance="a", product="fcr-n"}'
        values: 0x4 1x4
    alert_rule_test:
      - { alertname: FleetreserveAlertStateEnergyManagement, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveAlertStateEnergyManagement
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, product: fcr-n }
            exp_annotations:
              summary: "fcr-n is out of energy or room, and so is unavailable."
              runbook: docs/operations.md#fleetreservealertstateenergymanagement

  - name: a baseline that is not held fires if that lasts
    interval: 15s
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="baseline_not_held"}'
        values: 0x3 1x8
    alert_rule_test:
      - { alertname: FleetreserveBaselineNotHeld, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveBaselineNotHeld
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: baseline_not_held }
            exp_annotations:
              summary: The fleet is not holding its declared baseline.
              runbook: docs/operations.md#fleetreservebaselinenotheld

  - name: upstream_away fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="upstream_away"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveBackendAway, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveBackendAway
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a, kind: upstream_away }
            exp_annotations:
              summary: The billing backend cannot be reached for some chargers.
              runbook: docs/operations.md#fleetreservebackendaway

  - name: upstream_stuck fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="upstream_stuck"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveBackendStuck, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveBackendStuck
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: upstream_stuck }
            exp_annotations:
              summary: Billing messages cannot be stored or delivered.
              runbook: docs/operations.md#fleetreservebackendstuck

  - name: buyer_heartbeat_lost fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="buyer_heartbeat_lost"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveBuyerHeartbeatLost, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveBuyerHeartbeatLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: buyer_heartbeat_lost }
            exp_annotations:
              summary: The heartbeat of the reserve's buyer has stopped.
              runbook: docs/operations.md#fleetreservebuyerheartbeatlost

  - name: buyer_away fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="buyer_away"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveBuyerAway, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveBuyerAway
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a, kind: buyer_away }
            exp_annotations:
              summary: Nobody is connected to the telecontrol servers.
              runbook: docs/operations.md#fleetreservebuyeraway

  - name: market_not_entered fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="market_not_entered"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveMarketFailing, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveMarketFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: fleetreserve, instance: a, kind: market_not_entered }
            exp_annotations:
              summary: Bids were rejected, or a result has not become bids (market_not_entered).
              runbook: docs/operations.md#fleetreservemarketfailing

  - name: webhook_failing fires if it lasts
    interval: 1m
    input_series:
      - series: 'fleetreserve_alarm{job="fleetreserve", instance="a", kind="webhook_failing"}'
        values: 0 1x8
    alert_rule_test:
      - { alertname: FleetreserveNeedsAttention, eval_time: 1m, exp_alerts: [] }
      - alertname: FleetreserveNeedsAttention
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: fleetreserve, instance: a, kind: webhook_failing }
            exp_annotations:
              summary: Control goes on, but the alarm webhook_failing needs a person.
              runbook: docs/operations.md#fleetreserveneedsattention
