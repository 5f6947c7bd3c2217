tests:
  - name: a line grows from its own first message
    steps:
      - {send: {from: "+15555550100"}, people: 11, expect: {sent: 10, rejected: 1, policy: warm-up}}
      - advance: 7d
      - {send: {from: "+15555550100"}, people: 31, expect: {sent: 30, rejected: 1}}
      - {send: {from: "+15555550101"}, people: 11, expect: {sent: 10, rejected: 1}}
      - advance: 30d
      - {send: {from: "+15555550100"}, people: 51, expect: {sent: 50, rejected: 1}}
      - {send: {to: ann, from: "+15555550100"}, expect: {status: rejected, retry_after: 24h}}

  - name: a refusal says when the line will have grown
    steps:
      - {send: {}, people: 10, expect: sent}
      - {send: {to: ann}, expect: {status: rejected, retry_after: 8h24m}}
      - advance: 8h24m
      - {send: {to: ann}, expect: sent}
