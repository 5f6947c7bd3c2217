x-ann: &ann
  request:
    upstream: push
    method: POST
    path: /apps/00000000-0000-4000-8000-000000000000/users
    body:
      identity: {external_id: ann}
      subscriptions: [{type: SMS, token: "+14155550123"}, {type: Email, token: ann@example.com}]

defaults: {class: marketing}
tests:
  - name: a push, a text and an email use up one person's day
    steps:
      - *ann
      - {send: {upstream: push, to: ann}, expect: sent}
      - {send: {upstream: sms, to: "+14155550123"}, expect: sent}
      - {send: {upstream: email, to: ann@example.com}, expect: sent}
      - {send: {upstream: email, to: bob@example.com}, expect: sent}
      - {send: {upstream: email, to: ann@example.com, class: receipt}, expect: sent}
      - send: {upstream: email, to: ann@example.com}
        expect: {status: deferred, policy: daily-cap}
        later: {status: sent, after: 24h}

  - name: a batch of emails goes now to everybody else
    steps:
      - *ann
      - {send: {upstream: sms, to: "+14155550123"}, times: 3}
      - request:
          upstream: email
          method: POST
          path: /emails/batch
          headers: {Sendgate-Class: marketing}
          body: [{to: bob@example.com, text: Sale}, {to: Ann <ann@example.com>, text: Sale}]
        expect: {status: sent, trimmed: 1, policy: daily-cap}
        later: {status: sent, after: 24h}
