tests:
  - name: the budget is spent to the cent, and comes back on the first of the month
    steps:
      - {send: {to: "+447400123456"}, times: 1999, expect: sent}
      - {send: {to: ann}, times: 26, expect: {sent: 25, rejected: 1, policy: budget}}
      - advance_to: 2026-01-31T23:59:59Z
      - {send: {to: ann}, expect: {status: rejected, retry_after: 1s}}
      - advance: 1s
      - {send: {to: ann}, expect: sent}
