apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: streamdeen
  labels:
    app.kubernetes.io/name: streamdeen
spec:
  # A standby goes on from the checkpoints of the instance that it replaces. So for more than one
  # replica this must be ReadWriteMany, from a storage class that offers it.
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
