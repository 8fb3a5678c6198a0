# A whole deployment on one machine, fed with simulated events. Nothing here asks for a password,
# so every port is published on loopback only.
name: streamdeen

x-streamdeen: &streamdeen
  build:
    context: ..
    dockerfile: services/updater/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # Kafka's internal topics have three replicas by default, and there is only one broker.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --list
      interval: 15s
      timeout: 30s
      start_period: 2m

  topic:
    image: apache/kafka:4.3.1
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic events --partitions 3
    depends_on:
      kafka: {condition: service_healthy}

  updater:
    <<: *streamdeen
    restart: unless-stopped
    stop_grace_period: 11m # time to finish and commit a fit that is under way
    ports: ["127.0.0.1:9108:9108"]
    volumes:
      - state:/var/lib/streamdeen
      - cache:/var/cache/streamdeen
      - ../services/updater/settings.toml:/etc/streamdeen/settings.toml:ro
    environment:
      STREAMDEEN_BOOTSTRAP_SERVERS: kafka:19092
      STREAMDEEN_WINDOW: 1m
      STREAMDEEN_COMMUNITIES: "4"
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9108/readyz")
      start_period: 2m
    depends_on:
      topic: {condition: service_completed_successfully}

  simulate:
    <<: *streamdeen
    command: simulate --output /var/lib/streamdeen/demo.csv --window 1m --slots 1440 --edges 500
    volumes: ["demo:/var/lib/streamdeen"]

  # Plays a day of events in four hours, so a one-minute window closes every ten seconds.
  feed:
    <<: *streamdeen
    command: >-
      feed /var/lib/streamdeen/demo.csv --bootstrap-servers kafka:19092 --topic events
      --speed 6 --close 1m
    volumes: ["demo:/var/lib/streamdeen:ro"]
    depends_on:
      simulate: {condition: service_completed_successfully}
      topic: {condition: service_completed_successfully}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d # as far as the accuracy alert looks back
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/streamdeen.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/streamdeen.yml:ro
      - ./grafana/streamdeen.json:/etc/grafana/dashboards/streamdeen.json:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamdeen.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"

volumes:
  cache:
  demo:
  kafka:
  prometheus:
  state:
