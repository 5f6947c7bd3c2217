# Resend's free plan. Emails that you receive count towards its quotas too, and are not counted here.
# Unconfirmed: the rate, which older copies of Resend's page give as 2; and when its month starts.
version: 1
policies:
  requests:
    description: A team makes 10 requests a second.
    match: {operation: [send, event, view, update, cancel, consent, other]}
    rate: {max: 10, window: 1s}
    on_limit: {wait: 10s}

  daily:
    description: 100 emails a day, in UTC. Each recipient counts. Broadcasts do not.
    match: {kind: {not: broadcast}}
    quota: {max: 100, calendar: {every: day}}

  monthly:
    description: 3,000 emails a month.
    match: {kind: {not: broadcast}}
    quota: {max: 3000, calendar: {every: month}}
