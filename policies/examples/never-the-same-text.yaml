# Nobody gets the same message twice in a day, through either provider: a stuck job or a double click is refused.
# The gateway keeps only a keyed hash of each text.
version: 1
upstreams:
  sms:
    provider: twilio
  imessage:
    provider: sendblue

policies:
  same-text:
    quota: {max: 1, window: 24h}
    per: [recipient, content]
