version: 1
listen: 0.0.0.0:8080
admin: {listen: "0.0.0.0:9090", token: "${SENDGATE_ADMIN_TOKEN}"}
store: {url: "redis://:${VALKEY_PASSWORD}@valkey:6379/0"}

# Remove each `url` to reach the real provider.
upstreams:
  push:
    provider: onesignal
    url: http://sandbox:8090/onesignal
    plan: free
    subscribers: 50000
  imessage:
    provider: sendblue
    url: http://sandbox:8090/sendblue
    plan: blue-ocean
    webhook: {secret: sandbox-secret}

policies:
  marketing-cap:
    match: {class: marketing}
    quota: {max: 3, window: 24h}
    per: person
    on_limit: {defer: 48h}
