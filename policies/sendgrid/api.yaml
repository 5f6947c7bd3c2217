# SendGrid's v3 API, from its OpenAPI specs and its Python SDK.
url: https://api.sendgrid.com

x-campaign: &campaign
  operation: send
  channel: email
  class: marketing
  audience: path.id
  fields: {campaign: path.id}
  success: {status: 201, body: {status: scheduled}}

generic:
  needs_credential: true
  routes:
    POST /v3/mail/send:
      operation: send
      channel: email
      batch: body.personalizations
      recipients: ["item.to[].email", "item.cc[].email", "item.bcc[].email"]
      content:
        - body.content[].value
        - item.subject || body.subject
        - body.template_id
        - item.dynamic_template_data
        - item.substitutions
        - body.attachments
      send_at: item.send_at || body.send_at
      fields: {campaign: "body.categories[0]"}
      reaches_unsubscribed_when: >-
        body.mail_settings.bypass_list_management.enable || body.mail_settings.bypass_unsubscribe_management.enable
      cases:
        - {when: body.mail_settings.sandbox_mode.enable == `true`, operation: validate}  # nothing is sent
    PUT /v3/marketing/singlesends/{id}/schedule: {<<: *campaign, send_at: "[body.send_at][0]"}
    POST /v3/campaigns/{id}/schedules/now: *campaign
    POST /v3/campaigns/{id}/schedules: {<<: *campaign, send_at: "[body.send_at][0]"}  # no plain place: it must stay
    POST /v3/marketing/test/send_email: {operation: send, channel: email, recipients: body.emails}
    POST /v3/campaigns/{id}/schedules/test: {operation: send, channel: email, recipients: body.to}

    POST /v3/asm/suppressions/global:
      {operation: consent, recipients: body.recipient_emails, unsubscribed_when: "`true`"}
    DELETE /v3/asm/suppressions/global/{email}: &opt-in
      {operation: consent, recipients: path.email, opted_in_when: "`true`"}
    DELETE /v3/suppression/spam_reports/{email}: *opt-in

    POST /v3/mail/batch: &other {operation: other}
    POST /v3/user/scheduled_sends: *other
    PUT,DELETE /v3/marketing/contacts: *other
    POST /v3/marketing/contacts/search: *other
    POST /v3/marketing/singlesends: *other
    DELETE /v3/marketing/singlesends/{id}/schedule: *other
    DELETE /v3/suppression/{list}/{email}: *other
    POST /v3/asm/groups/{group}/suppressions: *other
    DELETE /v3/asm/groups/{group}/suppressions/{email}: *other
    POST /v3/validations/email: *other
    POST /v3/logs: *other

  listings:
    - GET /v3/messages
    - GET,POST /v3/messages/{id}
    - GET /v3/messages/download/{id}
    - POST /v3/logs
    - GET /v3/logs/{id}
  key_routes:
    - GET,POST /v3/api_keys
    - GET,PUT,PATCH,DELETE /v3/api_keys/{id}

  success: {id: headers."X-Message-Id", status: 202, headers: {X-Message-Id: "{id}"}, text: ""}
  error:
    body: {errors: [{message: "{reason}", field: null, help: null}]}

  webhook:
    signature:  # webhook.secret is the verification key
      header: X-Twilio-Email-Event-Webhook-Signature
      signs: "{headers.X-Twilio-Email-Event-Webhook-Timestamp}{body}"
      algorithm: ecdsa
      encoding: base64
    events: body
    id: body.sg_event_id
    at: body.timestamp
    contact: body.email
    opted_out_when: body.event == 'spamreport'
    unsubscribed_when: body.event == 'unsubscribe'  # a group's is left to SendGrid
    message_id: extract(body.sg_message_id, '^[^.]+')  # it starts with the send's X-Message-Id
    delivered_when: body.event == 'delivered'
    read_when: body.event == 'open' && !(body.sg_machine_open)
    undelivered_when: body.event == 'bounce' || body.event == 'dropped'
    code: body.status
    reasons:
      filtered: body.type == 'blocked' || body.reason == 'Spam Content'
      dead_address: body.event == 'bounce' || body.reason == 'Bounced Address'
      opted_out: body.reason == 'Unsubscribed Address' || body.reason == 'Spam Reporting Address'
