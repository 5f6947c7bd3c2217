# Limits on one-time codes, against SMS pumping and against flooding somebody's phone. The application sends
# `Sendgate-Class: otp`, and the visitor's address in `X-Client-IP`. A late code is useless, so all reject.
version: 1
upstreams:
  sms:
    provider: twilio
    fields: {ip: 'headers."x-client-ip"'}

policies:
  resend-gap:
    description: One code for a number in 30 seconds.
    match: {class: otp}
    quota: {max: 1, window: 30s}
    per: recipient

  codes-per-number:
    description: 5 codes for a number in an hour.
    match: {class: otp}
    quota: {max: 5, window: 1h}
    per: recipient

  numbers-per-visitor:
    description: One visitor may try 10 different numbers in a day.
    match: {class: otp}
    quota: {max: 10, window: 24h, count: contacts}
    per: ip

  total:
    description: 50 codes a minute in all, which caps what an attack can cost.
    match: {class: otp}
    quota: {max: 50, window: 1m}
