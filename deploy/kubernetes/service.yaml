# Lets Prometheus find every pod, ready or not. The Service is headless because Kubernetes would
# otherwise give pods the variable STREAMDEEN_METRICS_PORT=tcp://..., named after the Service, and
# the daemon would read that as a setting.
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
