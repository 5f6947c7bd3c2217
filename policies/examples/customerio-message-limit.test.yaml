defaults: {to: alice}
tests:
  - name: a daily campaign that arrives seconds early goes out seconds later
    steps:
      - {send: {class: marketing}, expect: sent}
      - advance: 23h59m55s
      - send: {class: marketing}
        expect: {status: deferred, policy: message-limit}
        later: {status: sent, after: 5s}

  - name: a message that cannot fit in 48 hours is undeliverable
    steps:
      - send: {class: marketing}
        times: 3
        later: {sent: 2, after: 48h}
      - send: {class: marketing}
        later: {status: undeliverable, after: 48h}

  - name: email, push and broadcasts share a person's count
    steps:
      - {send: {class: marketing, channel: email}, expect: sent}
      - {send: {class: marketing, channel: push}, expect: deferred}
      - send: {class: marketing, to: [alice, bob]}
        expect: {status: sent, trimmed: 1}

  - name: transactional and in-app messages are neither held nor counted
    steps:
      - {send: {}, times: 2, expect: sent}
      - {send: {class: marketing, channel: in_app}, times: 2, expect: sent}
      - {send: {class: marketing}, expect: sent}
      - {send: {}, expect: sent}
      - {send: {class: marketing, channel: in_app}, expect: sent}

  - name: a broadcast that has not opted in does not count
    steps:
      - {send: {to: [alice, bob]}, times: 2, every: 1m, expect: sent}
      - {send: {class: marketing}, expect: sent}

  - name: a listed campaign counts without a header
    steps:
      - request:
          path: /v1/send/email
          body: {transactional_message_id: weekly-digest, identifiers: {id: alice}, to: alice@example.com}
        times: 2
        expect: {sent: 1, deferred: 1}

  - name: a campaign has its own retry window, or none
    steps:
      - send: {class: marketing}
      - send: {class: marketing, campaign: flash-sale}
        later: {status: undeliverable, after: 2h}
      - send: {class: marketing, campaign: daily-tip}
        expect: {status: undeliverable, policy: message-limit}
