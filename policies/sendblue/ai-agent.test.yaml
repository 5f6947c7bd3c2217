upstream: {provider: sendblue, webhook: {secret: test}}
tests:
  - name: a line follows up with 200 contacts a day
    steps:
      - {send: {}, people: 120, every: 1s, expect: sent}
      - reply: {from: alice}  # or the 151st would be one too many without a reply
      - advance: 1s
      - send: {}
        people: 81
        every: 1s
        expect: {sent: 80, rejected: 1, policy: follow-ups, retry_after: 23h56m40s}

  - name: a contact who wrote in the last 24 hours is no follow-up
    steps:
      - reply: {from: alice}
      - advance: 23h
      - {send: {}, people: 120, every: 1s}
      - reply: {from: bob}
      - {send: {}, people: 80, every: 1s, expect: sent}
      - advance: 56m
      - {send: {to: alice}, expect: sent}
      - advance: 1m
      - {send: {to: alice}, expect: {status: rejected, policy: follow-ups}}

  - name: hearing from over 1,000 contacts in 24 hours is reported
    steps:
      - {reply: {}, people: 1000, expect: {flagged: []}}
      - advance: 23h59m
      - {reply: {from: alice}, expect: {flagged: inbound-contacts}}
      - advance: 3m
      - {reply: {from: bob}, expect: {flagged: []}}

  - name: a line can answer in a group, but not create one
    steps:
      - {send: {to: [alice, bob]}, expect: {status: rejected, policy: new-groups}}
      - {send: {to: [alice, bob], fields: {group: existing}}, expect: sent}

  - name: a line sends 10 a second, and the rest wait up to 30 seconds
    steps:
      - {send: {to: alice}, expect: sent}
      - send: {operation: reaction}
        times: 280
        expect: {sent: 9, waited: 270, rejected: 1, policy: burst, after: 29s}

  - name: a line sends 150 in a row without a reply
    steps:
      - send: {to: alice}
        times: 151
        every: 1s
        expect: {sent: 150, rejected: 1, policy: unanswered}
      - reply: {from: bob}
      - {send: {to: alice}, expect: sent}

  - name: a seventh message before any reply is only reported
    steps:
      - {send: {to: alice}, times: 6, expect: {status: sent, flagged: []}}
      - {send: {to: alice}, expect: {status: sent, flagged: pre-reply}}

  - name: a reply lifts that for 30 days
    steps:
      - reply: {from: alice}
      - advance: 29d23h59m
      - {send: {to: alice}, times: 7, expect: {flagged: []}}
      - advance: 1m
      - {send: {to: alice}, times: 7, expect: {flagged: pre-reply}}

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
