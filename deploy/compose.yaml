# Broker, controller, Prometheus and Grafana on one machine. docs/deployment.md has the steps.

services:
  broker:
    image: eclipse-mosquitto:2.0.22
    restart: unless-stopped
    ports: ["8883:8883", "127.0.0.1:8884:8884"]
    ulimits:
      nofile: 65536
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto:/etc/airlease/mosquitto:ro
      - broker-pki:/etc/airlease/pki/broker:ro

  controller:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    init: true
    ports: ["8471:8471", "127.0.0.1:8470:8470"]
    environment:
      AIRLEASE_READ_TOKEN_FILE: /run/secrets/read_token
      AIRLEASE_WRITE_TOKEN_FILE: /run/secrets/write_token
    secrets: [read_token, write_token]
    volumes:
      - ./compose/controller.toml:/etc/airlease/controller.toml:ro
      - pki:/etc/airlease/pki
      - broker-pki:/etc/airlease/pki/broker
      - ledger:/var/lib/airlease

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    secrets: [read_token]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/airlease.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/airlease.yml:ro
      - ./grafana/airlease.json:/etc/grafana/dashboards/airlease.json:ro
      - grafana:/var/lib/grafana

secrets:
  read_token:
    file: ./secrets/read_token
  write_token:
    file: ./secrets/write_token

volumes:
  pki:
  broker-pki:
  ledger:
  prometheus:
  grafana:
