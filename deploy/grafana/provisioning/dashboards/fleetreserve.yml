apiVersion: 1
providers:
  - name: fleetreserve
    folder: fleetreserve
    type: file
    options:
      path: /etc/grafana/dashboards
