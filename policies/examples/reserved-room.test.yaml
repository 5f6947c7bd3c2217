tests:
  - name: a campaign leaves 30 requests a second
    steps:
      - send: {class: marketing}
        people: 130
        expect: {sent: 120, deferred: 10, policy: bulk-requests, retry_after: 1s}
        later: {sent: 10, after: 1s}
      - {send: {class: transactional}, people: 30, expect: sent}

  - name: broadcasts leave room in the volume
    steps:
      - {send: {segment: All}, times: 8, expect: sent}
      - send: {to: alice, channel: sms}
        expect: {status: deferred, policy: bulk-volume}
        later: {status: sent, after: 15m}
      - {send: {to: bob, class: transactional}, expect: sent}

  - name: a broadcast waits an hour at most
    steps:
      - {send: {segment: All}, times: 40}
      - send: {segment: All}
        later: {status: undeliverable, after: 1h}
