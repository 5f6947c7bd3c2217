# Sendblue's Blue Ocean plan, for conversations that you start.
# A contact is new to a line after 30 days without a message either way.
version: 1
policies:
  burst:
    description: A line takes 10 messages a second and rejects the rest.
    match: {operation: [send, reaction]}
    rate: {max: 10, window: 1s}
    per: line
    on_limit: {wait: 30s}

  new-contacts-hourly:
    description: A line may write to 15 new contacts in any hour.
    quota: {max: 15, window: 1h, count: contacts}
    per: line
    unless: {conversation_within: 30d}

  new-contacts-daily:
    description: A line may write to 50 new contacts a day, from 03:00 in New York.
    quota:
      max: 50
      count: contacts
      calendar: {every: day, at: "03:00", zone: America/New_York}
    per: line
    unless: {conversation_within: 30d}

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
