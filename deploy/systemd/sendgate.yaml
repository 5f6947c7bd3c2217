version: 1
store: {url: "sqlite:/var/lib/sendgate/sendgate.db"}

upstreams:
  push:
    provider: onesignal
    plan: free
    subscribers: 50000
