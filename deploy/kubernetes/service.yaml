# Lets Prometheus find every pod, ready or not. It is headless, so Kubernetes makes no
# STREAMDEEN_METRICS_PORT=tcp://... of its name, which the daemon would take for a setting.
apiVersion: v1
kind: Service
metadata:
  name: streamdeen-metrics
  labels:
    app.kubernetes.io/name: streamdeen
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: streamdeen
  ports:
    - name: metrics
      port: 9108
      targetPort: metrics
