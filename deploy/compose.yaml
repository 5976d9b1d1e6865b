# The service with an emulated fleet, a broker and monitoring. See docs/deployment.md.
#
#   python3 deploy/make_secrets.py
#   docker compose -f deploy/compose.yaml up --build --detach

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-fleetreserve: &fleetreserve
  <<: *confined
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  secrets: [token, mqtt_password, charger_password]

services:
  service:
    <<: *fleetreserve
    command: [run, /etc/fleetreserve/fleet.toml, --json-logs]
    # Time to release the chargers and save the record.
    stop_grace_period: 60s
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9000:9000"]
    volumes:
      # The folder, since a mounted file would not follow an editor's save and so could not be reloaded.
      - ./service:/etc/fleetreserve:ro
      - record:/var/lib/fleetreserve
    depends_on: [mosquitto]

  emulator:
    <<: *fleetreserve
    command: [emulate, /etc/fleetreserve/fleet.toml]
    healthcheck:
      disable: true
    volumes:
      - ./service:/etc/fleetreserve:ro
    depends_on: [service, mosquitto]

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.21
    user: "1883:1883"
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
    secrets: [mosquitto_passwords]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [token]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana_password]
    depends_on: [prometheus]

volumes:
  record:
  prometheus:
  grafana:

secrets:
  token:
    file: ./secrets/token
  charger_password:
    file: ./secrets/charger_password
  mqtt_password:
    file: ./secrets/mqtt_password
  mosquitto_passwords:
    file: ./secrets/mosquitto_passwords
  grafana_password:
    file: ./secrets/grafana_password
