defaults: {upstream: sms, to: alice, class: marketing}
tests:
  - name: the daily cap spans providers, and the fourth message goes a day after the first
    steps:
      - send: {upstream: sms}
      - send: {upstream: imessage}
      - send: {upstream: push, channel: sms}
        expect: sent
      - send: {upstream: imessage}
        expect: {status: deferred, policy: daily-cap}
        later: {status: sent, after: 24h}

  - name: other people and other classes are not held back
    steps:
      - {send: {}, times: 3}
      - {send: {to: bob}, expect: sent}
      - {send: {class: receipt}, expect: sent}

  - name: a send to several goes now to those under their cap
    steps:
      - {send: {upstream: push}, times: 3}
      - send: {upstream: push, to: [alice, bob, carol]}
        expect: {status: sent, trimmed: 1, policy: daily-cap}
        later: {status: sent, after: 24h}

  - name: a message waits two days at most
    steps:
      - {send: {}, times: 9}
      - send: {}
        later: {status: undeliverable, after: 48h}

  - name: a flash sale waits two hours at most
    steps:
      - {send: {}, times: 3}
      - send: {campaign: flash-sale}
        later: {status: undeliverable, after: 2h}

  - name: the eleventh message of a week is dropped
    steps:
      - {send: {upstream: push}, times: 10, every: 12h, expect: sent}
      - advance: 59h59m
      - send: {upstream: push}
        expect: {status: undeliverable, policy: weekly-cap}
      - advance: 1m
      - {send: {upstream: push}, expect: sent}

  - name: a text at night goes in the recipient's morning
    start: 2026-01-05T20:59:00-05:00
    steps:
      - {send: {to: "+12125550123"}, expect: sent}
      - advance: 1m
      - send: {to: "+12125550123"}
        expect: {status: deferred, policy: night}
        later: {status: sent, after: 11h}
      - send: {to: "+14155550123"}  # it is 18:00 in San Francisco
        expect: sent
