upstream: {provider: telegram}
tests:
  - name: a bot sends 30 messages a second
    steps:
      - send: {}
        people: 31
        expect: {sent: 30, waited: 1, policy: broadcast, after: 1s}

  - name: each chat is paced on its own
    steps:
      - {request: &hello {method: POST, path: "/bot1:a/sendMessage", body: {chat_id: 7, text: Hi}}, expect: sent}
      - {request: {<<: *hello, body: {chat_id: 8, text: Hi}}, expect: sent}
      - request: *hello
        expect: {status: waited, policy: one-chat, after: 1s}

  - name: a group gets 20 messages a minute, and a private chat more
    steps:
      - {request: *hello, times: 21, every: 2s, expect: sent}
      - request: {<<: *hello, body: {chat_id: -1007, text: Hi}}
        times: 21
        every: 2s
        expect: {sent: 20, rejected: 1, policy: one-group, retry_after: 20s}
