tests:
  - name: behind 300 promotions, a code leaves at the next free place
    steps:
      - {send: {class: marketing}, people: 301, expect: {sent: 1, deferred: 300}}
      - {send: {to: ann, class: otp}, expect: deferred, later: {status: sent, after: 1s}}

  - name: codes that cannot leave within two minutes are not sent
    steps:
      - {send: {class: otp}, people: 150, later: {sent: 111, undeliverable: 38}}

  - name: a request can give an earlier expiry
    steps:
      - {send: {to: ann}, expect: sent}
      - {send: {to: bob, class: otp, expires: 500ms}, later: undeliverable}
