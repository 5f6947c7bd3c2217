start: 2026-01-31T12:00:00Z
defaults: {fields: {tenant: acme}}
tests:
  - name: a burst is paced for five seconds, and holds up no other tenant
    steps:
      - send: {}
        times: 51
        expect: {sent: 10, waited: 40, rejected: 1, policy: fair-share, after: 4.3s}
      - {send: {fields: {tenant: globex}}, times: 10, expect: sent}

  - name: a free tenant gets 100 messages a month
    start: 2026-01-29T23:00:00Z
    steps:
      - {send: {}, times: 100, every: 1s, expect: sent}
      - advance_to: 2026-01-30T00:00:00Z
      - send: {}
        expect: {status: rejected, policy: free-monthly, retry_after: 48h}
      - {send: {fields: {tenant: globex}}, expect: sent}
      - advance_to: 2026-02-01T00:00:00Z
      - {send: {}, expect: sent}

  - name: a paying tenant's 501st message goes at midnight
    steps:
      - {send: {fields: {tier: paid}}, times: 500, every: 1s, expect: sent}
      - advance_to: 2026-01-31T18:00:00Z
      - send: {fields: {tier: paid}}
        expect: {status: deferred, policy: paid-daily}
        later: {status: sent, after: 6h}

  - name: the tenant is read from the request's header
    steps:
      - {send: {}, times: 10}
      - request:
          path: /2010-04-01/Accounts/AC00000000000000000000000000000000/Messages.json
          headers: {X-Tenant: acme}
          body: {To: "+12125550123", From: "+12125550000", Body: Hello}
        expect: {status: waited, policy: fair-share}
