upstream: {provider: resend}
tests:
  - name: the eleventh request of a second waits, whatever it asks
    steps:
      - {send: {}, people: 10, expect: sent}
      - send: {operation: view}
        expect: {status: waited, policy: requests, after: 1s}
