# Sendblue's AI Agent plan, for conversations that the contact starts.
version: 1
policies:
  burst:
    description: A line takes 10 messages a second and rejects the rest.
    match: {operation: [send, reaction]}
    rate: {max: 10, window: 1s}
    per: line
    on_limit: {wait: 30s}

  # Sendblue does not say when this day turns. A rolling one is safe whenever it does.
  follow-ups:
    description: A line may write to 200 contacts a day who have not written in the last 24 hours.
    quota: {max: 200, window: 24h, count: contacts}
    per: line
    unless: {replied_within: 24h}

  inbound-contacts:
    description: A line may hear from 1,000 contacts in any 24 hours. This warns, and never blocks.
    match: {direction: inbound}
    quota: {max: 1000, window: 24h, count: contacts}
    per: line

  new-groups:
    description: A line may reply in a group, but not create one.
    match: {group: new}
    deny: the AI Agent plan cannot create group chats

  # Sendblue words this limit per line. For a count per contact, override it in your upstream:
  #   policies: {unanswered: {per: [line, recipient]}}
  unanswered:
    description: A line may send 150 messages in a row; a reply from anyone clears the count.
    follow_up: {max: 150}
    per: line

  # Neither the number nor the plans it covers is confirmed, so this only reports.
  pre-reply:
    description: A contact who has not replied may be sent 6 messages.
    match: {group: none}
    follow_up: {max: 6}
    per: [line, recipient]
    unless: {replied_within: 30d}
    shadow: true

  # Sendblue allows these for each line, but a lookup cannot name one. With more lines, raise them.
  lookups-hourly:
    description: Lookups in an hour, apart from sends.
    match: {operation: lookup}
    rate: {max: 30, window: 1h}
    per: account

  lookups-daily:
    description: Lookups in a day, apart from sends.
    match: {operation: lookup}
    rate: {max: 100, window: 24h}
    per: account

  message-list:
    description: Requests for the list of messages.
    match: {operation: list}
    rate: {max: 100, window: 10s}
    per: account
    on_limit: {wait: 30s}

  # Its numbers are ours, not Sendblue's, so it only reports. It does nothing without a `webhook`.
  # To enforce it, in your upstream: policies: {failing-line: {shadow: false}}
  failing-line:
    description: A line rests when its messages keep failing. Needs the upstream's webhook.
    failure_rate: {max: 20%, of_last: 50, pause: 30m}
    per: line
    shadow: true
