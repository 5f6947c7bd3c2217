upstream: {provider: onesignal, subscribers: 200}
tests:
  - name: an app may create and cancel 6,000 messages a second
    steps:
      - {send: {operation: cancel}, times: 5999, expect: sent}
      - send: {}
        times: 2
        expect: {sent: 1, waited: 1, policy: requests, after: 1s}

  - name: deliveries stop at 9.5 times the subscribers in 15 minutes
    steps:
      - {send: {segment: All}, times: 9, expect: sent}
      - send: {segment: All}
        expect: {status: rejected, policy: volume, retry_after: 15m}
      - {send: {to: [a, b, c, d, e]}, times: 10, expect: sent}  # a user counts as 2 devices
      - send: {channel: sms}
        expect: {status: rejected, policy: volume}

  - name: custom events have a rate of their own
    steps:
      - send: {operation: event}
        times: 6001
        expect: {sent: 6000, waited: 1, policy: events, after: 1s}

  - name: an app may write to 1,000 users a second
    steps:
      - send: {operation: user}
        people: 1001
        expect: {sent: 1000, waited: 1, policy: user-writes, after: 1s}

  - name: writes to one user go a second apart, and wait up to 30 seconds
    steps:
      - send: {operation: user}
        times: 30
        expect: {sent: 1, waited: 27, rejected: 2, policy: writes-per-user, after: 29s}

  - name: views go a second apart, and wait up to a minute
    steps:
      - send: {operation: view}
        times: 60
        expect: {sent: 1, waited: 55, rejected: 4, policy: views, after: 59s}
