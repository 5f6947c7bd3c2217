# A US long code. A registered 10DLC campaign may be allowed more: raise `throughput`.
# A messaging service counts as one line, so multiply `throughput` by the numbers in its pool.
version: 1
policies:
  # Twilio queues the excess for up to 10 hours instead of refusing it; this keeps that queue short.
  # The window is wide enough for the longest message, which is 24 segments.
  throughput:
    description: A line sends about 1 SMS segment a second.
    match: {channel: sms}
    rate: {max: 25, window: 25s}
    per: line
    on_limit: {wait: 28s}

  loop-guard:
    description: Twilio takes more than 30 messages between two numbers in 30 seconds for a loop.
    quota: {max: 30, window: 30s}
    per: [line, recipient]

  # Its numbers are ours, not Twilio's, so it only reports. It does nothing without a `webhook`.
  # To enforce it, in your upstream: policies: {failing-line: {shadow: false}}
  failing-line:
    description: A line rests when its messages keep failing. Needs the upstream's webhook.
    failure_rate: {max: 20%, of_last: 50, pause: 30m}
    per: line
    shadow: true
