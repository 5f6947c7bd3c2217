defaults: {upstream: push}
tests:
  - name: the team can be reached, however a number is written
    steps:
      - {send: {upstream: sms, to: (212) 555-0123}, expect: sent}
      - {send: {to: QA@example.com}, expect: sent}
      - {send: {to: qa-phone}, expect: sent}

  - name: a customer cannot
    steps:
      - send: {upstream: sms, to: "+12125550124"}
        expect: {status: rejected, policy: team-only}

  - name: nor can a segment
    steps:
      - send: {segment: Subscribed Users}
        expect: {status: rejected, policy: team-only}

  - name: customers are trimmed from a send that names the team too
    steps:
      - send: {to: [qa-phone, alice, bob]}
        expect: {status: sent, trimmed: 2, policy: team-only}

  - name: a loop stops at 100 an hour
    steps:
      - send: {to: qa-phone}
        times: 101
        expect: {sent: 100, rejected: 1, policy: runaway-loop, retry_after: 1h}
