# Running gateways load an edit once the kubelet has synced it. A bad one leaves the old policies in force.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sendgate-policies
data:
  sendgate.yaml: |
    version: 1
    listen: 0.0.0.0:8080
    admin: {listen: "0.0.0.0:9090", token: "${SENDGATE_ADMIN_TOKEN}"}
    store: {url: "redis://:${VALKEY_PASSWORD}@sendgate-valkey:6379/0"}

    upstreams:
      push:
        provider: onesignal
        plan: free
        subscribers: 50000
      imessage:
        provider: sendblue
        plan: blue-ocean
        webhook: {secret: "${SENDBLUE_WEBHOOK_SECRET}"}

    policies:
      marketing-cap:
        match: {class: marketing}
        quota: {max: 3, window: 24h}
        per: person
        on_limit: {defer: 48h}
