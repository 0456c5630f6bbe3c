# The whole pipeline on one machine: docker compose -f deploy/compose.yaml up --build
name: shiftwatch

x-shiftwatch: &shiftwatch
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  depends_on:
    kafka: {condition: service_healthy}

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:19092", --list]
      interval: 10s
      timeout: 10s
      retries: 12

  monitor:
    <<: *shiftwatch
    command: [watch, "kafka://kafka:19092/events"]
    environment:
      SHIFTWATCH_SINK: '["kafka://kafka:19092/alerts", "alertmanager+http://alertmanager:9093"]'
      SHIFTWATCH_STATE: /home/shiftwatch/state
      SHIFTWATCH_LISTEN: 0.0.0.0:8750
      SHIFTWATCH_FORGET_AFTER: 7d
      # Without a token, requests that name any other public host are refused.
      SHIFTWATCH_PUBLIC_URL: http://127.0.0.1:8750
      # The port is published on loopback only. Anywhere else, set SHIFTWATCH_TOKEN instead.
      SHIFTWATCH_ALLOW_UNAUTHENTICATED: "true"
    ports: ["127.0.0.1:8750:8750"]
    volumes: ["monitor:/home/shiftwatch"]
    restart: unless-stopped
    stop_grace_period: 30s

  feed:
    <<: *shiftwatch
    command: >-
      simulate directed --stream reposts --events 1800000 --rate 1000 --output kafka://kafka:19092/events
      --change 60000:target_share=0.1 --change 300000:target_share=0 --change 900000:alpha=0.45,beta=0.35

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --cluster.listen-address=]
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/shiftwatch.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/shiftwatch.json:/var/lib/grafana/dashboards/shiftwatch.json:ro

volumes:
  kafka:
  monitor:
