# Slack allows short bursts over this, and has a limit for the whole workspace. It publishes the size of neither.
version: 1
policies:
  channel:
    description: One message a second to each channel or incoming webhook.
    rate: {max: 1, window: 1s}
    per: recipient
    on_limit: {wait: 20s}
