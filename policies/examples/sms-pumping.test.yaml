tests:
  - name: a country whose codes do not arrive is closed for an hour, and no other is
    steps:
      - send: {to: "+992931234567"}
        times: 50
        receipt: undelivered
        expect: {sent: 6, rejected: 44, policy: failing-country, retry_after: 1h}
      - {send: {to: "+447400123456"}, expect: sent}
      - {send: {to: "+12125550123"}, expect: sent}

  - name: after the hour, trials that fail close it again and trials that arrive open it
    steps:
      - {send: {to: "+992931234567"}, times: 6, receipt: filtered}
      - advance: 1h
      - {send: {to: "+992931234567"}, times: 50, receipt: filtered, receipt_after: 10s, expect: {sent: 5, rejected: 45}}
      - advance: 10s
      - {send: {to: "+992931234567"}, expect: {status: rejected, retry_after: 1h}}
      - advance: 1h
      - {send: {to: "+992931234567"}, times: 50, receipt: delivered, expect: sent}

  - name: failures in a main market close nothing
    steps:
      - {send: {to: "+12125550123"}, times: 50, receipt: undelivered, expect: sent}

  - name: faked receipts get 100 messages an hour
    steps:
      - send: {to: "+992931234567"}
        times: 101
        receipt: delivered
        expect: {sent: 100, rejected: 1, policy: country-hourly, retry_after: 1h}
