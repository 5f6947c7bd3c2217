upstream: {provider: sendblue, webhook: {secret: test}}
tests:
  - name: a line writes to 15 new contacts an hour
    steps:
      - send: {}
        people: 16
        every: 1m
        expect: {sent: 15, rejected: 1, policy: new-contacts-hourly, retry_after: 45m}
      - {send: {from: "+12125550001"}, expect: sent}

  - name: a line writes to 50 new contacts a day, from 03:00 in New York
    start: 2026-01-05T12:00:00-05:00
    steps:
      - send: {}
        people: 51
        every: 6m
        expect: {sent: 50, rejected: 1, policy: new-contacts-daily, retry_after: 10h}

  - name: a contact is new again after 30 days of silence, for the hour's count
    steps:
      - send: {to: alice}
      - reply: {from: bob}
      - advance: 29d23h30m
      - {send: {}, people: 15, every: 1s, expect: sent}
      - {send: {to: alice}, expect: sent}
      - advance: 30m
      - {send: {to: bob}, expect: {status: rejected, policy: new-contacts-hourly}}

  - name: and for the day's
    steps:
      - send: {to: alice}
      - reply: {from: bob}
      - advance: 29d18h
      - {send: {}, people: 50, every: 6m, expect: sent}
      - {send: {to: alice}, expect: sent}
      - advance: 66m
      - {send: {to: bob}, expect: {status: rejected, policy: new-contacts-daily}}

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
