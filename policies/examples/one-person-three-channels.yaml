# One cap for each person across push, SMS and email.
# The gateway learns which addresses are one person's from the users that you create at OneSignal.
version: 1
upstreams:
  push: {provider: onesignal}
  sms: {provider: twilio}
  email: {provider: resend}

policies:
  daily-cap:
    description: 3 marketing messages a day, on any channel. The next goes as soon as there is room.
    match: {class: marketing}
    quota: {max: 3, window: 24h}
    per: person
    on_limit: {defer: 48h}
