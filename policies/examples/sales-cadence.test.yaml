defaults: {to: alice, class: outreach}
tests:
  - name: four steps go two days apart
    steps:
      - send: {}
        times: 4
        expect: {sent: 1, deferred: 3, policy: cadence}
        later: {sent: 3, after: 6d}

  - name: a fifth step waits two weeks for an answer, and is never sent
    steps:
      - {send: {}, times: 4}
      - send: {}
        later: {status: undeliverable, after: 14d}

  - name: an answer cancels the steps that are left
    steps:
      - send: {}
        times: 4
        later: {sent: 1, cancelled: 2}
      - advance: 3d
      - reply: {from: alice, text: Tell me more}
      - send: {text: Gladly}
        expect: sent

  - name: STOP ends everything, until START
    steps:
      - reply: {from: alice, text: STOP}
      - send: {class: support}
        expect: {status: rejected, policy: opt-out}
      - reply: {from: alice, text: START}
      - {send: {}, expect: sent}
