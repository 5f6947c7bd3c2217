# Resend, from its OpenAPI spec, its pages on errors and idempotency keys, and its Python SDK.
url: https://api.resend.com

x-email: &email
  operation: send
  channel: email
  idempotency: {header: Idempotency-Key, lasts: 24h}
  unsubscribe_stops: marketing  # Resend itself keeps only broadcasts from an unsubscribed contact

x-schedule: &schedule {send_at: body.scheduled_at, send_at_in_words: true}

generic:
  needs_credential: true
  routes:
    POST /emails:
      <<: [*email, *schedule]
      recipients: [body.to, body.cc, body.bcc]
      content: [body.text, body.html, body.subject, body.template, body.attachments]
      fields: {campaign: "body.tags[?name == 'campaign'].value | [0]"}
    POST /emails/batch:
      <<: *email
      batch: body
      recipients: [item.to, item.cc, item.bcc]
      content: [item.text, item.html, item.subject, item.template]
      fields: {campaign: "item.tags[?name == 'campaign'].value | [0]"}
      success: {id: "body.data[].id", body: {data: "{results}"}, result: {id: "{id}"}}
    POST /broadcasts/{id}/send:
      <<: *schedule
      operation: send
      channel: email
      class: marketing
      audience: path.id
      fields: {campaign: path.id, kind: "'broadcast'"}
    POST /broadcasts:
      operation: other
      cases:
        - <<: *schedule
          when: body.send
          operation: send
          channel: email
          class: marketing
          audience: body.segment_id || body.audience_id
          content: [body.text, body.html, body.subject]
          fields: {kind: "'broadcast'"}
    POST /events/send:  # may start an automation
      operation: event
      recipients: body.email
      user: body.contact_id
      success: {status: 202, body: {object: event, event: "{event}"}, values: {event: body.event}}

    GET /emails/{id}: {operation: view}
    PATCH /emails/{id}: {operation: update, message: path.id}
    POST /emails/{id}/cancel: {operation: cancel}

    DELETE /suppressions/{email}: {operation: consent, recipients: path.email, opted_in_when: "`true`"}
    POST /contacts: &other {operation: other}
    PATCH,DELETE /contacts/{id}: *other
    POST /audiences/{audience}/contacts: *other
    PATCH,DELETE /audiences/{audience}/contacts/{id}: *other
    POST,DELETE /contacts/{id}/segments/{segment}: *other
    PATCH /contacts/{id}/topics: *other
    PATCH,DELETE /broadcasts/{id}: *other
    POST /broadcasts/{id}/cancel: *other
    POST /templates: *other
    PATCH,DELETE /templates/{id}: *other
    POST /templates/{id}/publish: *other

  listings:
    - GET /emails
    - GET /emails/receiving
    - GET /emails/receiving/{id}
    - GET /emails/{id}/attachments
    - GET /emails/{id}/attachments/{attachment}
    - GET /logs
    - GET /logs/{id}
  key_routes:
    - GET,POST /api-keys
    - PATCH,DELETE /api-keys/{id}
    - GET,POST /webhooks
    - GET /webhooks/{id}

  success: {id: body.id, body: {id: "{id}"}}
  view:
    body: {object: email, id: "{id}", to: "{recipients}", created_at: "{created}", last_event: "{status}"}
  error:
    body: {statusCode: "{status}", name: "{code}", message: "{reason}"}
    codes:
      400: validation_error
      401: missing_api_key
      403: validation_error
      404: not_found
      422: validation_error
      429: rate_limit_exceeded
      daily: daily_quota_exceeded
      monthly: monthly_quota_exceeded
      default: application_error
    quota_spent_when: body.name == 'daily_quota_exceeded' || body.name == 'monthly_quota_exceeded'
    unknown_when: body.name == 'concurrent_idempotent_requests'
    scopes:
      - {when: body.name == 'rate_limit_exceeded', per: account}

  webhook:
    signature:  # Svix's
      header: svix-signature
      signs: "{headers.svix-id}.{headers.svix-timestamp}.{body}"
      encoding: base64
      secret_encoding: base64
    id: headers."svix-id"
    at: body.created_at
    # An event about an email to several people does not say which of them complained.
    contact: >-
      body.data.email || (body.type == 'email.received' && body.data.from)
      || (length(body.data.to) == `1` && body.data.to)
    replied_when: body.type == 'email.received'
    opted_out_when: body.type == 'email.complained'
    unsubscribed_when: starts_with(body.type, 'contact.') && body.data.unsubscribed
    opted_in_when: body.type == 'contact.updated' && body.data.unsubscribed == `false`
    message_id: body.data.email_id
    delivered_when: body.type == 'email.delivered'
    read_when: body.type == 'email.opened'
    undelivered_when: contains(['email.bounced', 'email.failed', 'email.suppressed'], body.type)
    code: body.data.bounce.subType
    reasons:
      dead_address: body.data.bounce.type == 'Permanent'
