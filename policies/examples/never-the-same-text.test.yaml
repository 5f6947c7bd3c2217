defaults: {upstream: sms}
tests:
  - name: the same text waits a day
    steps:
      - {send: {to: ann, text: Your order has shipped}, expect: sent}
      - send: {to: ann, text: Your order has shipped}
        expect: {status: rejected, policy: same-text, retry_after: 24h}
      - {send: {to: ann, text: Your order has shipped, upstream: imessage}, expect: rejected}
      - advance: 24h
      - {send: {to: ann, text: Your order has shipped}, expect: sent}

  - name: other texts and other people are not held up
    steps:
      - {send: {to: ann, text: Your order has shipped}, expect: sent}
      - {send: {to: ann, text: Your order has arrived}, expect: sent}
      - {send: {to: bob, text: Your order has shipped}, expect: sent}
