upstream: {provider: whatsapp}
defaults: {from: "106540352242922"}
tests:
  - name: each phone number sends 80 messages a second
    steps:
      - send: {}
        people: 81
        expect: {sent: 80, waited: 1, policy: throughput, after: 1s}

  - name: a burst of 45 to one person takes up the next 270 seconds
    steps:
      - send: {to: alice}
        times: 46
        expect: {sent: 45, rejected: 1, policy: pair, retry_after: 270s}
      - {send: {to: alice, from: "106540352242923"}, expect: sent}
