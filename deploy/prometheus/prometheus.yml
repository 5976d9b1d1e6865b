global:
  # Keep timeInterval in ../grafana/provisioning/datasources/prometheus.yml the same.
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

# To be told of alerts, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules and dashboards rely on this name.
  - job_name: fleetreserve
    authorization:
      credentials_file: /run/secrets/token
    static_configs:
      - targets: ["service:8080"]
