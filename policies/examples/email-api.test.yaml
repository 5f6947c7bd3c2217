tests:
  - name: 2 requests a second, and the rest wait up to 5 seconds
    steps:
      - send: {}
        people: 11
        expect: {sent: 2, waited: 8, rejected: 1, policy: requests, after: 4.3s}

  - name: one marketing email a day, for two days at most
    steps:
      - send: {to: alice, class: marketing}
        times: 3
        later: {sent: 2, after: 48h}
      - send: {to: alice, class: marketing}
        later: {status: undeliverable, after: 48h}

  - name: a copy counts for whoever gets it
    steps:
      - send: {to: bob@example.com, class: marketing}
      - request:
          path: /emails
          headers: {Sendgate-Class: marketing}
          body: {from: shop@example.com, to: [bob@example.com], cc: [Bob@Example.com], subject: Sale}
        expect: {status: deferred, policy: marketing-cap}

  - name: a complaint opts the address out
    steps:
      - webhook:
          body: {type: email.complained, data: {to: [alice@example.com]}}
      - request:
          path: /emails
          body: {from: shop@example.com, to: [alice@example.com], subject: Sale}
        expect: {status: rejected, policy: opt-out}
