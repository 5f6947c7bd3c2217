# Mailgun, from its Go and Python SDKs. The 420 is from its users' reports.
url: https://api.mailgun.net

# Mailgun takes each field in the form or in the query string.
x-email: &email
  operation: send
  channel: email
  recipients: [body.to, body.cc, body.bcc, query.to, query.cc, query.bcc]
  content:
    - body.text || query.text
    - body.html || query.html
    - body.subject || query.subject
    - body.template || query.template
    - body."t:variables" || body."h:X-Mailgun-Variables"
    - body."recipient-variables"
    - body.message
    - body.attachment
  send_at: body."o:deliverytime" || query."o:deliverytime"
  fields: {campaign: 'to_array(body."o:tag")[0]', domain: lower(path.domain)}
  unsubscribe_stops: marketing  # Mailgun keeps unsubscribes for each domain and tag

generic:
  needs_credential: true
  routes:
    POST /v3/{domain}/messages: *email
    POST /v3/{domain}/messages.mime: *email
    POST /v3/domains/{domain}/messages/{key}: *email  # sends a stored message again

    DELETE /v3/{domain}/unsubscribes/{email}: &opt-in
      {operation: consent, recipients: path.email, opted_in_when: "`true`"}
    DELETE /v3/{domain}/complaints/{email}: *opt-in

    POST /v3/{domain}/unsubscribes: &other {operation: other}
    POST /v3/{domain}/bounces: *other
    DELETE /v3/{domain}/bounces/{email}: *other
    POST /v3/lists/{list}/members: *other
    PUT,DELETE /v3/lists/{list}/members/{email}: *other
    POST /v4/address/validate: *other
    POST /v1/analytics/{report}: *other

  listings:
    - GET /v3/{domain}/events
    - GET /v3/{domain}/events/{page}
    - GET /v3/domains/{domain}/messages/{key}
    - POST /v1/analytics/logs
  key_routes:
    - GET,POST /v1/keys
    - POST,DELETE /v1/keys/{id}
    - GET,POST /v5/accounts/http_signing_key
    - GET,POST,DELETE /v3/domains/{domain}/credentials
    - PUT,DELETE /v3/domains/{domain}/credentials/{login}

  success:
    id: extract(body.id, '[^<>]+')  # events give it without its brackets
    body: {id: "<{id}>", message: Queued. Thank you.}
  error:
    body: {message: "{reason}"}
    quota_spent_when: status == `420`  # a domain's limit on recipients
    retry_after: extract(body.message, 'try again after (.+)')
    scopes:
      - {when: "extract(body.message, '^Domain ')", per: domain}

  webhook:
    # The event itself is not signed. So a signature is good for one event, and for one day.
    signature:
      field: body.signature.signature
      signs: "{body.signature.timestamp}{body.signature.token}"
      signed_at: body.signature.timestamp
    id: body.signature.token
    batch: body."event-data"
    at: item.timestamp
    contact: item.recipient
    opted_out_when: item.event == 'complained'
    unsubscribed_when: item.event == 'unsubscribed'
    message_id: extract(item.message.headers."message-id", '[^<>]+')
    delivered_when: item.event == 'delivered'
    read_when: item.event == 'opened'
    undelivered_when: item.event == 'failed' && item.severity == 'permanent'
    code: item.reason
    reasons:
      dead_address: contains(['bounce', 'hardfail', 'suppress-bounce'], item.reason)
      filtered: contains(['espblock', 'blacklisted'], item.reason)
      opted_out: contains(['suppress-unsubscribe', 'suppress-complaint'], item.reason)
