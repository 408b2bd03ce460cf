# The broker with its embedded store, Prometheus and Grafana. docs/deployment.md has the steps.
services:
  broker:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: oadr-broker:0.2.0
    # The folder's owner, since only that user can read its keys.
    user: "${OADR_USER:?set OADR_USER to the uid:gid that owns OADR_DIR}"
    environment:
      OADR_BROKER_DOWNSTREAM__LISTEN: 0.0.0.0:8443
      OADR_BROKER_OPS__LISTEN: 0.0.0.0:9090
      # Secrets, passed on from the shell if it has them.
      OADR_BROKER_NOTIFY__EMAIL__URL:
      OADR_BROKER_NOTIFY__OPERATORS:
    volumes:
      - "${OADR_DIR:?set OADR_DIR to the folder that holds broker.yaml}:/etc/oadr-broker"
    ports:
      - "8443:8443"
      - "127.0.0.1:9090:9090"
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 65536 # each school keeps a connection open
    init: true
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as http; http.urlopen('http://127.0.0.1:9090/readyz', timeout=8)"]
      interval: 30s
      timeout: 10s
      start_period: 60s
    stop_grace_period: 45s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=200d
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - "127.0.0.1:9091:9090"
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD}"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/oadr-broker.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/oadr-broker.json:ro
      - grafana:/var/lib/grafana
    ports:
      - "127.0.0.1:3000:3000"
    restart: unless-stopped

volumes:
  prometheus: {}
  grafana: {}
