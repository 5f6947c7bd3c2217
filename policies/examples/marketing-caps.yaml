# One marketing cap for each person, whichever provider the message goes through.
# The application marks a send with the header `Sendgate-Class: marketing`.
version: 1
upstreams:
  push: {provider: onesignal}
  sms: {provider: twilio}
  imessage: {provider: sendblue}

policies:
  daily-cap:
    description: 3 marketing messages a day. The next goes as soon as there is room.
    match: {class: marketing}
    quota: {max: 3, window: 24h}
    per: person
    on_limit: {defer: 48h}
    overrides:
      - {match: {campaign: flash-sale}, on_limit: {defer: 2h}}  # no use once the sale is over

  weekly-cap:
    description: 10 marketing messages a week. The rest are kept as undeliverable.
    match: {class: marketing}
    quota: {max: 10, window: 7d}
    per: person
    on_limit: drop

  night:
    description: No marketing texts at night, where the recipient is.
    match: {class: marketing, channel: [sms, imessage]}
    quiet_hours: {from: "21:00", to: "08:00", zone: recipient, fallback_zone: America/New_York}
    on_limit: {defer: 24h}
