# A sales sequence that stops when the prospect answers. The application sends every step at once, marked
# `Sendgate-Class: outreach`, and the gateway spaces them out.
version: 1
upstreams:
  imessage:
    provider: sendblue
    plan: blue-ocean
    webhook: {secret: "${SENDBLUE_WEBHOOK_SECRET}"}

policies:
  cadence:
    description: At most 4 messages without an answer, 2 days apart. An answer cancels the rest.
    match: {class: outreach}
    follow_up: {max: 4, min_gap: 2d}
    per: person
    on_limit: {defer: 14d}
    cancel_on_reply: true
