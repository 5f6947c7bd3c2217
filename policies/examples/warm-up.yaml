# A new number reaches 10 people on its first day, and 50 a day after two weeks. Each line grows from its
# own first message, so a line that joins the pool later starts low.
version: 1
upstreams:
  imessage:
    provider: sendblue

policies:
  warm-up:
    quota: {max: {from: 10, to: 50, over: 14d}, count: contacts, window: 24h}
    per: line
