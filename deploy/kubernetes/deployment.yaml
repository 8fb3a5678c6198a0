apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamdeen
  labels:
    app.kubernetes.io/name: streamdeen
spec:
  replicas: 1 # for standbys, see volume.yaml
  strategy:
    type: Recreate # a ReadWriteOnce volume is on one node at a time
  selector:
    matchLabels:
      app.kubernetes.io/name: streamdeen
  template:
    metadata:
      labels:
        app.kubernetes.io/name: streamdeen
    spec:
      # Otherwise any Service named streamdeen-* adds STREAMDEEN_* variables to the pod, which
      # the daemon would read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # On SIGTERM the daemon finishes and commits the fit that is under way. This allows a
      # little more than the 600 seconds after which /healthz reports a fit as stuck.
      terminationGracePeriodSeconds: 660
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: updater
          image: streamdeen:0.1.0 # build it, push it, and put its name here
          envFrom:
            - secretRef:
                name: streamdeen # may hold STREAMDEEN_SASL_PASSWORD and STREAMDEEN_API_TOKEN
                optional: true
          ports:
            - name: metrics
              containerPort: 9108
          startupProbe: # the port opens once TensorFlow has loaded
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 4
            terminationGracePeriodSeconds: 30 # a stuck loop will not finish, so do not wait
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/streamdeen, readOnly: true}
            - {name: state, mountPath: /var/lib/streamdeen}
            - {name: cache, mountPath: /var/cache/streamdeen}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: streamdeen}
        - name: state
          persistentVolumeClaim: {claimName: streamdeen}
        - name: cache
          emptyDir: {}
        - name: tmp
          emptyDir: {}
