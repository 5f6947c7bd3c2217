# Only the gateways may reach their store.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sendgate-valkey
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: sendgate-valkey}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: sendgate}
      ports:
        - port: 6379
