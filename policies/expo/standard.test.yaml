upstream: {provider: expo}
tests:
  - name: each recipient of a request counts
    steps:
      - {send: {to: [a, b, c, d, e, f, g, h, i, j]}, times: 60, expect: sent}
      - send: {}
        expect: {status: waited, policy: notifications, after: 1s}
