# At most 500 a month on texts. The prices here are made up: write your provider's, for one SMS segment,
# in any one currency.
version: 1
upstreams:
  sms:
    provider: twilio
    prices: {US: 0.01, default: 0.25}

policies:
  budget:
    quota: {max: 500, count: cost, calendar: {every: month}}
