# The demo's policy file. Save a change, and the running gateway picks it up.
version: 1
listen: ${LISTEN}
admin: {listen: "${ADMIN}"}
outbox: {retention: 1h}
drain: 1s

upstreams:
  push:
    provider: onesignal
    plan: free
    url: ${SANDBOX}/onesignal
    subscribers: 1000
    retry: {backoff: {first: 200ms, max: 5s}}
  imessage:
    provider: sendblue
    plan: blue-ocean
    url: ${SANDBOX}/sendblue
    pool: ["+15555550100", "+15555550101", "+15555550102"]
    webhook: {secret: sandbox-secret}
    retry: {unknown: verify}
    policies:
      failing-line: {failure_rate: {max: 50%, of_last: 4, pause: 5m}, shadow: false}
  email:
    provider: customerio
    plan: standard
    url: ${SANDBOX}/customerio

policies:
  marketing-cap:
    description: Nobody gets more than two promotions in five minutes, on any channel.
    match: {class: marketing}
    quota: {max: 2, window: 5m}
    per: person
    on_limit: {defer: 10m}
    overrides:
      - {match: {campaign: flash-sale}, on_limit: drop}
  login-codes:
    description: At most three one-time codes a minute for each person.
    match: {campaign: login-code}
    quota: {max: 3, window: 1m}
    per: person
  stricter-cap:
    description: What would one promotion an hour stop?
    match: {class: marketing}
    quota: {max: 1, window: 1h}
    per: person
    shadow: true
