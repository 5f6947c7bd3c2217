upstream: {provider: resend}
tests:
  - name: the eleventh request of a second waits
    steps:
      - send: {}
        people: 11
        expect: {sent: 10, waited: 1, policy: requests, after: 1s}

  - name: a day's emails end at midnight UTC
    steps:
      - {send: {}, people: 100, every: 1s, expect: sent}
      - advance_to: 2026-01-05T23:00:00Z
      - send: {}
        expect: {status: rejected, policy: daily, retry_after: 1h}

  - name: a month has thirty full days of emails
    start: 2026-01-01T00:00:00Z
    steps:
      - {send: {to: [a, b, c, d, e, f, g, h, i, j]}, times: 300, every: 144m, expect: sent}
      - advance_to: 2026-01-31T12:00:00Z
      - send: {}
        expect: {status: rejected, policy: monthly, retry_after: 12h}
