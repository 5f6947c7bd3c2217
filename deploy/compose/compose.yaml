# Two gateways on one Valkey, with Prometheus and Grafana. The providers are the sandbox's stand-ins.
# docs/deploy.md shows how to make the secrets in .env.
name: sendgate

x-hardened: &hardened
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

x-sendgate: &sendgate
  <<: *hardened
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  read_only: true
  cap_drop: [ALL]

x-gateway: &gateway
  <<: *sendgate
  environment:
    SENDGATE_SECRET_KEY: ${SENDGATE_SECRET_KEY:?set it in .env}
    SENDGATE_ADMIN_TOKEN: ${SENDGATE_ADMIN_TOKEN:?set it in .env}
    VALKEY_PASSWORD: ${VALKEY_PASSWORD:?set it in .env}
  # The folder, not the file: an editor that saves by renaming would leave a mounted file behind.
  volumes: ["./policy:/etc/sendgate:ro"]
  stop_grace_period: 35s # longer than `drain`
  depends_on:
    valkey: {condition: service_healthy}

services:
  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9090:9090"]

  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]

  sandbox:
    <<: *sendgate
    command: [sandbox, --listen, "0.0.0.0:8090"]
    healthcheck: {disable: true}

  valkey:
    <<: *hardened
    image: valkey/valkey:8.1
    command:
      - valkey-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${VALKEY_PASSWORD:?set it in .env}
    environment:
      REDISCLI_AUTH: ${VALKEY_PASSWORD:?set it in .env}
    volumes: ["valkey:/data"]
    healthcheck:
      test: [CMD-SHELL, "valkey-cli ping | grep -q PONG"]
      interval: 2s
      retries: 30

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9092:9090"]

  grafana:
    <<: *hardened
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/sendgate.yaml:ro
      - ../grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/sendgate.yaml:ro
      - ../grafana/sendgate.json:/etc/grafana/dashboards/sendgate.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  valkey:
  prometheus:
