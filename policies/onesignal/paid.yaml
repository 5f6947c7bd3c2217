# OneSignal's paid plans. Limits on a request's size are part of its format, and always hold.
version: 1
policies:
  requests:
    description: Creating and cancelling messages share one rate for each app.
    match: {operation: [send, cancel]}
    rate: {max: 6000, window: 1s}
    per: account
    on_limit: {wait: 30s}

  volume:
    description: OneSignal disables an app that delivers 10 times its subscriptions in 15 minutes.
    quota: {max: {times: 9.5, of: subscribers}, window: 15m}
    per: account

  # OneSignal publishes no number for custom events. This one is an assumption: the rate for messages.
  events:
    description: Custom events have a rate of their own, apart from messages.
    match: {operation: event}
    rate: {max: 6000, window: 1s}
    per: account
    on_limit: {wait: 30s}

  user-writes:
    description: Writes to users and subscriptions, for each app.
    match: {operation: user}
    rate: {max: 1000, window: 1s}
    per: account
    on_limit: {wait: 30s}

  writes-per-user:
    description: Writes to any one user, by whichever alias or subscription.
    match: {operation: user}
    rate: {max: 1, window: 1s}
    per: [account, person]
    on_limit: {wait: 30s}

  views:
    description: Reading messages, templates and users, for each app.
    match: {operation: view}
    rate: {max: 1, window: 1s}
    per: account
    on_limit: {wait: 60s}
