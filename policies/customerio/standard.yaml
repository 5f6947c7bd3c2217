# Customer.io's API limits. The App, Track and Pipelines APIs have different hosts: give each an upstream.
version: 1
policies:
  # The API reference gives this rate; a newer page says that there is none. Switch it off if so.
  transactional:
    description: Transactional sends, on all channels together.
    match: {kind: transactional}
    rate: {max: 100, window: 1s}
    per: account
    on_limit: {wait: 5s}

  broadcasts:
    description: A broadcast can be triggered once in 10 seconds.
    match: {kind: broadcast}
    rate: {max: 1, window: 10s}
    per: account
    on_limit: {wait: 5s}

  app-api:
    description: All other App API calls, newsletters included.
    match: {operation: [send, view, cancel, other], kind: {not: [transactional, broadcast]}}
    rate: {max: 10, window: 1s}
    per: account
    on_limit: {wait: 5s}

  track:
    description: Track API calls, events included.
    match: {operation: [event, track], kind: {not: pipelines}}
    rate: {max: 1000, window: 1s}
    per: account
    on_limit: {wait: 5s}

  pipelines:
    description: Pipelines API calls. A batch is one call.
    match: {operation: [event, track], kind: pipelines}
    rate: {max: 3000, window: 3s}
    per: account
    on_limit: {wait: 5s}
