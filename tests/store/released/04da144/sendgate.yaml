upstreams:
  push:
    provider: onesignal
    url: "${SANDBOX}/onesignal"
  text:
    provider: sendblue
    url: "${SANDBOX}/sendblue"
    webhook: {secret: sandbox-secret}
    pool: ["+15555550100", "+15555550101"]
    policies:
      strangers: {match: {class: outreach}, quota: {max: 1, window: 24h, count: contacts}, per: line}
      nudges: {match: {class: nudge}, follow_up: {max: 2}, per: recipient}
  stopped:
    provider: onesignal
    url: "${SANDBOX}/onesignal"
policies:
  cap:
    match: {class: marketing}
    quota: {max: 1, window: 1h}
    per: person
    on_limit: reject
    overrides:
      - {match: {campaign: patient}, on_limit: {defer: 48h}}
      - {match: {campaign: fleeting}, on_limit: drop}
  digests: {match: {class: digest}, quota: {max: 20, window: 24h, count: requests}}
  invoices: {match: {class: invoice}, quota: {max: 3, calendar: {every: month}}, per: campaign}
  alerts: {match: {class: alert}, rate: {max: 2, window: 10m}}
