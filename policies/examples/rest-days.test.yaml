tests:
  - name: Sunday is the recipient's
    start: 2027-01-10T02:00:00Z  # Saturday evening in New York
    steps:
      - {send: {to: "+12125550123"}, expect: sent}
      - {send: {to: "+4930901820"}, expect: deferred, later: {status: sent, after: 21h}}

  - name: a text waits through Christmas and the Sunday after it
    start: 2027-12-25T17:00:00Z
    steps:
      - {send: {to: "+12125550123"}, expect: {status: deferred, retry_after: 36h}, later: {status: sent, after: 36h}}

  - name: and through Easter, when Berlin's clocks go forward
    start: 2027-03-27T23:00:00Z
    steps:
      - {send: {to: "+4930901820"}, expect: deferred, later: {status: sent, after: 47h}}
