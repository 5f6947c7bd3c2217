# Room kept for transactional traffic. Everything else has a lower limit than the provider's own, so a
# campaign can never use up what a password reset needs. Mark those with `Sendgate-Class: transactional`.
version: 1
upstreams:
  push:
    provider: onesignal
    plan: free  # 150 requests a second, and 9.5 deliveries for each subscriber in 15 minutes
    subscribers: 50000
    policies:
      bulk-requests:
        description: Leaves 30 requests a second.
        match: {class: {not: transactional}}
        rate: {max: 120, window: 1s}
        per: account
        on_limit: {defer: 1h}

      bulk-volume:
        description: Leaves 1.5 deliveries for each subscriber.
        match: {class: {not: transactional}}
        quota: {max: {times: 8, of: subscribers}, window: 15m}
        per: account
        on_limit: {defer: 1h}
