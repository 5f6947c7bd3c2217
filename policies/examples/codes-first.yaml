# One number sends both promotions and one-time codes, a message a second. Codes go ahead of the backlog,
# and a code that could not leave within two minutes is not sent at all.
#
# The application sends `Sendgate-Class: otp` with each code.
version: 1
upstreams:
  sms:
    provider: twilio

classes:
  otp: {priority: 10, expires: 2m}

policies:
  pace:
    rate: {max: 1, window: 1s}
    per: line
    on_limit: {defer: 6h}
