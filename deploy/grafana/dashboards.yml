apiVersion: 1
providers:
  - name: streamdeen
    type: file
    options:
      path: /etc/grafana/dashboards
