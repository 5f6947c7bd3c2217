defaults: {upstream: sms}
tests:
  - name: our markets are reached, however a number is written
    steps:
      - {send: {to: "(415) 555-0123"}, expect: sent}
      - {send: {to: "+1 416 555 0123"}, expect: sent}
      - {send: {to: "+447400123456", channel: whatsapp}, expect: sent}

  - name: Jamaica and satellite phones are not
    steps:
      - {send: {to: "+1 876 555 0123"}, expect: {status: rejected, policy: markets}}
      - {send: {to: "+881612345678"}, expect: {status: rejected, policy: markets}}

  - name: a send to many goes to those in our markets
    steps:
      - send: {upstream: push, to: ["+14155550123", "+2348031234567", "+447400123456"]}
        expect: {status: sent, trimmed: 1}

  - name: email and push have no country
    steps:
      - {send: {upstream: push, to: ann@example.com}, expect: sent}
      - {send: {upstream: push, to: ann}, expect: sent}
