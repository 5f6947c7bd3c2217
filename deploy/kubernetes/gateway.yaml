apiVersion: apps/v1
kind: Deployment
metadata:
  name: sendgate
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: sendgate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: sendgate}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40 # longer than preStop and `drain` together
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: sendgate}
      containers:
        - name: sendgate
          image: sendgate:0.1.0
          envFrom:
            - secretRef: {name: sendgate}
          ports:
            - {name: proxy, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe: # with `on_failure: allow`, use /healthz, or a store outage empties the Service
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            preStop: # go on listening until the Service has stopped sending callers here
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: # no subPath, which would never see an edit
            - {name: policies, mountPath: /etc/sendgate, readOnly: true}
      volumes:
        - name: policies
          configMap: {name: sendgate-policies}
---
apiVersion: v1
kind: Service
metadata:
  name: sendgate
spec:
  selector: {app.kubernetes.io/name: sendgate}
  ports:
    - {name: proxy, port: 8080, targetPort: proxy}
---
# A full store makes every gateway unready, and a STOP must still arrive.
apiVersion: v1
kind: Service
metadata:
  name: sendgate-webhooks
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: sendgate}
  ports:
    - {name: proxy, port: 8080, targetPort: proxy}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sendgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: sendgate}
