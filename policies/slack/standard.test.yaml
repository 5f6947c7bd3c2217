upstream: {provider: slack}
tests:
  - name: each channel is paced on its own
    steps:
      - {send: {to: alerts}, expect: sent}
      - {send: {to: general}, expect: sent}
      - send: {to: alerts}
        expect: {status: waited, policy: channel, after: 1s}
