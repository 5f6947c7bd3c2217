defaults: {class: otp, fields: {ip: 192.0.2.1}}
tests:
  - name: a second code must wait 30 seconds
    steps:
      - send: {to: alice}
        times: 2
        expect: {sent: 1, rejected: 1, policy: resend-gap, retry_after: 30s}

  - name: a number gets five codes an hour
    steps:
      - send: {to: alice}
        times: 6
        every: 1m
        expect: {sent: 5, rejected: 1, policy: codes-per-number, retry_after: 55m}

  - name: a visitor may try ten numbers a day
    steps:
      - send: {}
        people: 11
        expect: {sent: 10, rejected: 1, policy: numbers-per-visitor, retry_after: 24h}
      - {send: {to: bob, fields: {ip: 192.0.2.2}}, expect: sent}

  - name: the total holds when no number and no visitor is over its own limit
    steps:
      - {send: {fields: {ip: 192.0.2.1}}, people: 10, expect: sent}
      - {send: {fields: {ip: 192.0.2.2}}, people: 10, expect: sent}
      - {send: {fields: {ip: 192.0.2.3}}, people: 10, expect: sent}
      - {send: {fields: {ip: 192.0.2.4}}, people: 10, expect: sent}
      - {send: {fields: {ip: 192.0.2.5}}, people: 10, expect: sent}
      - send: {fields: {ip: 192.0.2.6}}
        expect: {status: rejected, policy: total, retry_after: 1m}
