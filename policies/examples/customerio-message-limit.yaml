# A workspace message limit in Customer.io's manner: for each person, rolling to the second, and only for
# the campaigns and messages that opt in. It counts what passes through the gateway, and so not the journeys
# that Customer.io runs by itself.
#
# - A broadcast or a single message opts in with the header `Sendgate-Class: marketing`.
# - A campaign that always counts is listed by its trigger name under `fields.class`, and needs no header.
# - Transactional sends have the class `transactional` unless they opt in. In-app messages never count.
version: 1
upstreams:
  customerio:
    provider: customerio
    plan: standard
    fields:
      class: contains(['weekly-digest', 'win-back'], body.transactional_message_id) && 'marketing' || null

policies:
  message-limit:
    description: One message for each person in 24 hours. The next is retried for 48 hours.
    match:
      class: marketing
      channel: {not: [in_app, inbox]}
    quota: {max: 1, window: 24h}
    per: person
    on_limit: {defer: 48h}
    overrides:  # on the same count
      - {match: {campaign: flash-sale}, on_limit: {defer: 2h}}  # its own retry window
      - {match: {campaign: daily-tip}, on_limit: drop}  # no retry
