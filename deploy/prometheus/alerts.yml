groups:
  - name: fleetreserve
    rules:
      - alert: FleetreserveServiceDown
        expr: >-
          up{job="fleetreserve"} == 0
          or fleetreserve_loop_alive == 0
          or absent(up{job="fleetreserve"})
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The service is unreachable, or its control loop has stalled.
          runbook: docs/operations.md#fleetreserveservicedown

      # This rule and the next take the service's own alarm, which sees every tick and knows the product.
      - alert: FleetreserveMeterStale
        expr: fleetreserve_alarm{kind="meter_stale"} == 1
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: No trustworthy frequency or signal, so the reserve is unavailable.
          runbook: docs/operations.md#fleetreservemeterstale

      # The alarm clears whenever the request passes through zero; the window bridges that.
      - alert: FleetreserveUnderDelivery
        expr: avg_over_time(fleetreserve_alarm{kind="under_delivery"}[2m]) > 0.25
        labels:
          severity: critical
        annotations:
          summary: Delivery is below the request by more than the product allows.
          runbook: docs/operations.md#fleetreserveunderdelivery

      # While the reserve is unavailable the capacity is zero, which has another cause and alert.
      - alert: FleetreserveCapacityBelowBid
        expr: >-
          fleetreserve_capacity_lacking_watts > 1
          and ignoring (direction) fleetreserve_reserve_available == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Capacity is {{ $value | humanize }}W short of the {{ $labels.direction }} bid.
          runbook: docs/operations.md#fleetreservecapacitybelowbid

      - alert: FleetreserveAlertStateEnergyManagement
        expr: fleetreserve_product_aem_state == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.product }} is out of energy or room, and so is unavailable."
          runbook: docs/operations.md#fleetreservealertstateenergymanagement

      - alert: FleetreserveBaselineNotHeld
        expr: fleetreserve_alarm{kind="baseline_not_held"} == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The fleet is not holding its declared baseline.
          runbook: docs/operations.md#fleetreservebaselinenotheld

      - alert: FleetreserveChargersOffline
        expr: >-
          sum without (state) (fleetreserve_connectors{state="offline"})
          / sum without (state) (fleetreserve_connectors{state!="out_of_service"}) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the connectors in service are offline."
          runbook: docs/operations.md#fleetreservechargersoffline

      - alert: FleetreserveGatewayLost
        expr: fleetreserve_gateway_state{state="lost"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Gateway {{ $labels.gateway }} is not heard, so its share is not measured."
          runbook: docs/operations.md#fleetreservegatewaylost

      - alert: FleetreserveDepartureAtRisk
        expr: fleetreserve_departures_at_risk > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Vehicles likely to leave short of their target: {{ $value }}."
          runbook: docs/operations.md#fleetreservedepartureatrisk

      - alert: FleetreserveMissedTicks
        expr: increase(fleetreserve_missed_ticks_total[5m]) > 3
        labels:
          severity: warning
        annotations:
          summary: The control loop has missed more than three ticks in five minutes.
          runbook: docs/operations.md#fleetreservemissedticks

      # A disk that hangs reports no failure; it shows only as a backlog.
      - alert: FleetreserveRecordFailing
        expr: >-
          fleetreserve_record_failing == 1
          or fleetreserve_record_backlog_ticks > 300
          or increase(fleetreserve_record_dropped_ticks_total[10m]) > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The record is not being written, or has lost ticks.
          runbook: docs/operations.md#fleetreserverecordfailing

      - alert: FleetreserveBackendAway
        expr: fleetreserve_alarm{kind="upstream_away"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The billing backend cannot be reached for some chargers.
          runbook: docs/operations.md#fleetreservebackendaway

      - alert: FleetreserveBackendStuck
        expr: fleetreserve_alarm{kind="upstream_stuck"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Billing messages cannot be stored or delivered.
          runbook: docs/operations.md#fleetreservebackendstuck

      - alert: FleetreserveBuyerHeartbeatLost
        expr: fleetreserve_alarm{kind="buyer_heartbeat_lost"} == 1
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: The heartbeat of the reserve's buyer has stopped.
          runbook: docs/operations.md#fleetreservebuyerheartbeatlost

      - alert: FleetreserveBuyerAway
        expr: fleetreserve_alarm{kind="buyer_away"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Nobody is connected to the telecontrol servers.
          runbook: docs/operations.md#fleetreservebuyeraway

      - alert: FleetreserveMarketFailing
        expr: fleetreserve_alarm{kind=~"market_rejected|market_not_entered"} == 1
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: Bids were rejected, or a result has not become bids ({{ $labels.kind }}).
          runbook: docs/operations.md#fleetreservemarketfailing

      - alert: FleetreserveNeedsAttention
        expr: fleetreserve_alarm{kind=~"market_needs_attention|earnings_failing|webhook_failing"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Control goes on, but the alarm {{ $labels.kind }} needs a person.
          runbook: docs/operations.md#fleetreserveneedsattention
