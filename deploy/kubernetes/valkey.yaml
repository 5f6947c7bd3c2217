# One server on a volume: a restart loses nothing, and the gateways answer 503 until it is back.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sendgate-valkey
spec:
  serviceName: sendgate-valkey
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: sendgate-valkey}
  template:
    metadata:
      labels: {app.kubernetes.io/name: sendgate-valkey}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: valkey
          image: valkey/valkey:8.1
          args:
            - valkey-server
            - --appendonly
            - "yes"
            - --appendfsync
            - always
            - --maxmemory
            - 1gb
            - --maxmemory-policy
            - noeviction
            - --requirepass
            - $(REDISCLI_AUTH)
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: {name: sendgate, key: VALKEY_PASSWORD}
          ports:
            - {name: valkey, containerPort: 6379}
          readinessProbe:
            exec: {command: [sh, -c, "valkey-cli ping | grep -q PONG"]}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi} # rewriting the append-only file can double its memory
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: sendgate-valkey
spec:
  selector: {app.kubernetes.io/name: sendgate-valkey}
  ports:
    - {name: valkey, port: 6379, targetPort: valkey}
