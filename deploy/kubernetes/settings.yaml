# services/updater/settings.toml explains every key. The daemon reads them once, at its start.
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamdeen
  labels:
    app.kubernetes.io/name: streamdeen
data:
  settings.toml: |
    bootstrap_servers = "kafka:9092"
    input_topic = "events"
    output_topic = "forecasts"
    window = "1h"
    state = "/var/lib/streamdeen"
    metrics_port = 9108
    log_format = "json"
    # To answer queries, put STREAMDEEN_API_TOKEN in the Secret named streamdeen, and set these.
    # api_port = 9109
    # api_host = "0.0.0.0"
