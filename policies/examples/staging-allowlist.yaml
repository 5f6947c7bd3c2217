# A staging gateway that can reach the team and nobody else, even with a copy of the production database.
version: 1
upstreams:
  push: {provider: onesignal}
  sms: {provider: twilio}

policies:
  team-only:
    description: A segment names nobody, so it is refused too.
    match:
      recipient:
        not: ["+12125550123", "qa@example.com", "external_id:qa-phone"]
    deny: staging can only message the team

  runaway-loop:
    description: A bug cannot send more than 100 messages an hour.
    quota: {max: 100, window: 1h, count: requests}
