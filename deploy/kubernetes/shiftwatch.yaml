# Set the image, the broker, the public URL and the namespaces in the network policy,
# and make the secret first:
#   kubectl create secret generic shiftwatch --from-literal=SHIFTWATCH_TOKEN=... --from-literal=SHIFTWATCH_READ_TOKEN=...
# It may also hold SHIFTWATCH_KAFKA_PASSWORD, SHIFTWATCH_SINK and SHIFTWATCH_WEBHOOK_SECRET.
# Prometheus needs the read token: add the job in ../prometheus/kubernetes.yml to its configuration.
apiVersion: v1
kind: ConfigMap
metadata:
  name: shiftwatch
data:
  shiftwatch.toml: |
    listen = "0.0.0.0:8750"
    public-url = "https://shiftwatch.example.org"
    # Without this, nothing is forgotten until memory is nearly full. For sports, use years.
    forget-after = "7d"
    state = "/state/shiftwatch"
    sink = ["kafka://kafka:9092/alerts", "alertmanager+http://alertmanager:9093"]
---
apiVersion: v1
kind: Service
metadata:
  name: shiftwatch
spec:
  # Each worker has its own metrics and status, so they are addressed one by one, ready or not.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: shiftwatch}
  ports:
    - {name: http, port: 8750}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shiftwatch
spec:
  serviceName: shiftwatch
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: shiftwatch}
  template:
    metadata:
      labels: {app: shiftwatch}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      # Or else the Service would set variables that begin with SHIFTWATCH_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shiftwatch
          image: shiftwatch:0.4.0
          args: [watch, "kafka://kafka:9092/events", --config, /config/shiftwatch.toml]
          envFrom:
            - secretRef: {name: shiftwatch}
          ports:
            - {name: http, containerPort: 8750}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: shiftwatch}
        - name: tmp
          emptyDir: {sizeLimit: 2Gi}
  # The streams' state is in Kafka. This holds the outbox and the dashboard's history.
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: shiftwatch
spec:
  podSelector:
    matchLabels: {app: shiftwatch}
  policyTypes: [Ingress, Egress]
  # The tokens travel in plain HTTP, so only Prometheus and the TLS proxy may connect.
  ingress:
    - from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [monitoring, ingress]}
      ports:
        - {port: 8750}
  # DNS, Kafka, Alertmanager, and HTTPS for Slack, PagerDuty and webhooks.
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53}
        - {port: 9092}
        - {port: 9093}
        - {port: 443}
