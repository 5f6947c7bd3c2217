# No texts on Sundays or holidays, by the recipient's own clock. They wait, and leave at the first open moment.
#
# A date without a year is every year. For quiet nights as well, add a second policy with `from` and `to`.
version: 1
upstreams:
  sms:
    provider: twilio

policies:
  rest-days:
    quiet_hours: {days: [sun], dates: [01-01, 12-25, 2027-03-29], zone: recipient}
    on_limit: {defer: 3d}
