# SMS pumping: a bot asks for one-time codes to number ranges whose carrier shares the fees with it.
# It comes as a burst to one country, and often to numbers that the codes never reach.
version: 1
upstreams:
  sms:
    provider: twilio
    webhook:  # receipts come here: give Twilio this URL as the status callback
      secret: ${TWILIO_AUTH_TOKEN}
      public_url: https://sendgate.example.com/_sendgate/webhooks/sms
    policies:
      failing-country:
        description: A country outside our main markets rests when its codes stop arriving.
        match: {country: {not: [US, CA]}}
        failure_rate: {max: 25%, of_last: 20, pause: 1h}
        per: country

      # A carrier that is part of the fraud can fake its receipts, and no failure rate sees that.
      country-hourly:
        description: A country outside our main markets gets 100 messages an hour.
        match: {country: {not: [US, CA]}}
        quota: {max: 100, window: 1h}
        per: country
