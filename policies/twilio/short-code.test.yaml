upstream: {provider: twilio, webhook: {secret: test}}
tests:
  - name: a line sends 100 segments in 1s, and the rest wait up to 28 seconds
    steps:
      - send: {}
        people: 2701
        expect: {sent: 100, waited: 2600, rejected: 1, policy: throughput, after: 27.9s}
      - {send: {from: "+12125550001"}, expect: sent}

  - name: a long message counts for each of its segments
    steps:
      - {send: {}, people: 99, expect: sent}
      - send: {text: "An emoji leaves room for only 70 characters in one segment, so this takes two 🙂"}
        expect: {status: waited, policy: throughput, after: 1s}

  - name: two numbers exchange 30 messages in 30 seconds
    steps:
      - send: {to: alice, channel: whatsapp}
        times: 31
        expect: {sent: 30, rejected: 1, policy: loop-guard, retry_after: 30s}

  - name: a line on which 11 of the last 50 messages failed is flagged for 30 minutes
    steps:
      - {send: {}, receipt: undelivered}
      - {advance: 2s}
      - {send: {}, times: 39, every: 2s, receipt: delivered}
      - {advance: 2s}
      - {send: {}, times: 10, every: 2s, receipt: undelivered, expect: {sent: 10, flagged: []}}
      - {advance: 29m}
      - {send: {}, expect: {status: sent, flagged: [failing-line]}}
      - {advance: 1m}
      - {send: {}, expect: {status: sent, flagged: []}}
