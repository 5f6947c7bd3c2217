upstream: {provider: sendblue, verified: ["+12125550123"], webhook: {secret: test}}
defaults: {to: "+12125550123"}
tests:
  - name: only verified contacts can be messaged
    steps:
      - {send: {}, expect: sent}
      - {send: {to: bob}, expect: {status: rejected, policy: verified-only}}

  - name: a contact who texts the line is verified from then on
    steps:
      - reply: {from: bob}
      - advance: 300d
      - {send: {to: bob}, expect: sent}
      - {send: {to: carol}, expect: {status: rejected, policy: verified-only}}

  - name: a line sends 10 a second, and the rest wait up to 30 seconds
    steps:
      - {send: {}, expect: sent}
      - send: {operation: reaction}
        times: 280
        expect: {sent: 9, waited: 270, rejected: 1, policy: burst, after: 29s}

  - name: a line sends 150 in a row without a reply
    steps:
      - send: {}
        times: 151
        every: 1s
        expect: {sent: 150, rejected: 1, policy: unanswered}
      - reply: {from: bob}
      - {send: {}, expect: sent}

  - name: a seventh message before any reply is only reported
    steps:
      - {send: {}, times: 6, expect: {status: sent, flagged: []}}
      - {send: {}, expect: {status: sent, flagged: pre-reply}}

  - name: a reply lifts that for 30 days
    steps:
      - reply: {}
      - advance: 29d23h59m
      - {send: {}, times: 7, expect: {flagged: []}}
      - advance: 1m
      - {send: {}, times: 7, expect: {flagged: pre-reply}}

  - name: 30 lookups an hour
    steps:
      - send: {operation: lookup}
        times: 31
        expect: {sent: 30, rejected: 1, policy: lookups-hourly, retry_after: 1h}

  - name: 100 lookups a day
    steps:
      - send: {operation: lookup}
        times: 101
        every: 3m
        expect: {sent: 100, rejected: 1, policy: lookups-daily, retry_after: 19h}

  - name: the message list is read 100 times in 10 seconds
    steps:
      - send: {operation: list}
        times: 301
        expect: {sent: 100, waited: 200, rejected: 1, policy: message-list, after: 20s}

  - name: a line on which 11 of the last 50 messages failed is flagged for 30 minutes
    steps:
      - {reply: {}}  # so that no other policy objects
      - {send: {}, receipt: undelivered}
      - {advance: 2s}
      - {send: {}, times: 39, every: 2s, receipt: delivered}
      - {advance: 2s}
      - {send: {}, times: 10, every: 2s, receipt: undelivered, expect: {sent: 10, flagged: []}}
      - {advance: 29m}
      - {send: {}, expect: {status: sent, flagged: [failing-line]}}
      - {advance: 1m}
      - {send: {}, expect: {status: sent, flagged: []}}
