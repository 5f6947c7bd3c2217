# Each of your customers gets a share of one provider account. The application sends `X-Tenant` and `X-Tier`.
# Requests that name no tenant share one count.
version: 1
upstreams:
  sms:
    provider: twilio
    fields:
      tenant: headers."x-tenant"
      tier: headers."x-tier"

policies:
  fair-share:
    description: No tenant takes more than 10 requests a second.
    rate: {max: 10, window: 1s}
    per: tenant
    on_limit: {wait: 5s}

  free-monthly:
    description: 100 messages in a calendar month, unless the tenant pays.
    match: {tier: {not: paid}}
    quota: {max: 100, calendar: {every: month}}
    per: tenant

  paid-daily:
    description: 500 messages a day. The rest go the next day.
    match: {tier: paid}
    quota: {max: 500, calendar: {every: day}}
    per: tenant
    on_limit: {defer: 24h}
