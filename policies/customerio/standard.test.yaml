upstream: {provider: customerio}
tests:
  - name: 100 transactional sends a second, and the rest wait up to 5 seconds
    steps:
      - send: {}
        times: 501
        expect: {sent: 100, waited: 400, rejected: 1, policy: transactional, after: 4.3s}

  - name: one broadcast in 10 seconds, which waits up to 5
    steps:
      - {send: {segment: All}, expect: sent}
      - advance: 5s
      - {send: {segment: All}, expect: {status: rejected, policy: broadcasts, retry_after: 5s}}
      - advance: 1s
      - {send: {segment: All}, expect: {status: waited, after: 4s}}

  - name: 10 other App API calls a second
    steps:
      - send: {operation: view}
        times: 51
        expect: {sent: 10, waited: 40, rejected: 1, policy: app-api, after: 4.3s}

  - name: a newsletter is one of those other calls
    steps:
      - {send: {operation: view}, times: 10, expect: sent}
      - request: {method: POST, path: /v1/newsletters/7/send}
        expect: {status: waited, policy: app-api}

  - name: 1,000 Track calls a second
    steps:
      - send: {operation: event}
        times: 1001
        expect: {sent: 1000, waited: 1, policy: track, after: 1s}

  - name: 3,000 Pipelines calls in 3 seconds, apart from the other APIs
    steps:
      - request: {path: /v1/batch, body: {batch: [{type: identify, userId: "7"}]}}
        times: 3000
        expect: sent
      - {send: {operation: view}, expect: sent}
      - {send: {operation: event}, expect: sent}
      - request: {path: /v1/track, body: {userId: "7", event: paid}}
        expect: {status: waited, policy: pipelines, after: 3s}

  - name: a cancel is one of the other App API calls, and no broadcast
    steps:
      - {send: {segment: All}, expect: sent}
      - request: {method: POST, path: /v1/campaigns/1/triggers/9/cancel}
        times: 11
        expect: {sent: 10, waited: 1, policy: app-api}
