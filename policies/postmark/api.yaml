# Postmark, from its API overview and its Node and Python SDKs.
url: https://api.postmarkapp.com

x-send: &send
  operation: send
  channel: email
  unsubscribe_stops: marketing  # Postmark keeps unsubscribes for each stream

# Clients also write these names in lower case.
x-email: &email
  <<: *send
  recipients: [body.To, body.Cc, body.Bcc, body.to, body.cc, body.bcc]
  content: [body.TextBody, body.HtmlBody, body.Subject, body.TemplateId, body.TemplateAlias, body.TemplateModel]
  fields: {campaign: body.Tag, stream: body.MessageStream}

x-batch: &batch
  <<: *send
  recipients: [item.To, item.Cc, item.Bcc, item.to, item.cc, item.bcc]
  content: [item.TextBody, item.HtmlBody, item.Subject, item.TemplateId, item.TemplateAlias, item.TemplateModel]
  fields: {campaign: item.Tag, stream: item.MessageStream}
  success:
    id: body[].MessageID
    values: {to: item.To}
    body: "{results}"
    result: {To: "{to}", SubmittedAt: "{created}", MessageID: "{id}", ErrorCode: 0, Message: OK}
    refused: {To: "{to}", SubmittedAt: "{created}", MessageID: "{id}", ErrorCode: 429, Message: "{reason}"}
  # A 200 lists each message's own result. If any was taken, the batch is sent and is never repeated.
  error: {when: "length(body[?ErrorCode == `0`]) == `0`"}

generic:
  credential_headers: X-Postmark-Server-Token
  routes:
    POST /email: *email
    POST /email/withTemplate: *email
    POST /email/batch: {<<: *batch, batch: body}
    POST /email/batchWithTemplates: {<<: *batch, batch: body.Messages}
    POST /email/bulk:
      <<: *send
      class: marketing
      batch: body.Messages
      recipients: [item.To, item.Cc, item.Bcc]
      content: [body.TextBody, body.HtmlBody, body.Subject, body.TemplateId, body.TemplateAlias, item.TemplateModel]
      fields: {campaign: body.Tag, stream: body.MessageStream}
      success: {id: body.ID || body.Id, body: {ID: "{id}", Id: "{id}", Status: Accepted, SubmittedAt: "{created}"}}

    GET /messages/outbound/{id}/details: {operation: view}
    GET /messages/outbound/{id}/dump: {operation: view}

    POST /message-streams/{stream}/suppressions: &other {operation: other}
    POST /message-streams/{stream}/suppressions/delete: *other
    PUT /bounces/{id}/activate: *other
    POST /templates: *other
    POST,PUT,DELETE /templates/{id}: *other

  listings:
    - GET /messages/{direction}
    - GET /messages/outbound/{tracking}
    - GET /messages/inbound/{id}/details
    - GET /bounces
    - GET /bounces/{id}
    - GET /bounces/{id}/dump
  key_routes:  # a server's settings include its tokens
    - GET,PUT /server
    - GET,POST /servers
    - GET,PUT,DELETE /servers/{id}
    - GET,POST /webhooks
    - GET,PUT /webhooks/{id}

  success:
    id: body.MessageID
    values: {to: body.To}
    body: {To: "{to}", SubmittedAt: "{created}", MessageID: "{id}", ErrorCode: 0, Message: OK}
  view:
    body: {MessageID: "{id}", Recipients: "{recipients}", ReceivedAt: "{created}", Status: "{status}"}
  error:
    body: {ErrorCode: "{code}", Message: "{reason}"}
    codes: {opt-out: 406, 400: 300, 401: 10}
    quota_spent_when: body.ErrorCode == `405`  # out of credits
    unauthorised_when: body.ErrorCode == `10`

  webhook:
    secret_header: Authorization  # https://user:SECRET@gateway.example/...
    at: body.DeliveredAt || body.BouncedAt || body.ChangedAt || body.ReceivedAt
    contact: body.FromFull.Email || body.Recipient || body.Email
    replied_when: body.FromFull
    opted_out_when: body.RecordType == 'SpamComplaint'
    unsubscribed_when: body.SuppressSending && body.SuppressionReason == 'ManualSuppression'
    opted_in_when: body.RecordType == 'SubscriptionChange' && body.SuppressSending == `false`
    message_id: body.MessageID
    delivered_when: body.RecordType == 'Delivery'
    read_when: body.RecordType == 'Open'
    undelivered_when: >-
      body.RecordType == 'Bounce'
      && contains(['HardBounce', 'SoftBounce', 'BadEmailAddress', 'Blocked', 'DnsError', 'DMARCPolicy'], body.Type)
    code: body.Type
    reasons:
      dead_address: body.Type == 'HardBounce' || body.Type == 'BadEmailAddress'
      filtered: body.Type == 'Blocked' || body.Type == 'DMARCPolicy'
