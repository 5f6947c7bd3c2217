# Meta's WhatsApp Cloud API, from its pages on errors and limits, and from pywa.
url: https://graph.facebook.com

x-send: &send
  operation: send
  channel: whatsapp
  line: path.phone  # the phone number's id
  # A number has its country code, with or without the plus sign.
  recipients: body.recipient_type != 'group' && join('', ['+', extract(body.to, '^[+ ]*(.+)')])
  user: body.recipient
  audience: body.recipient_type == 'group' && body.to
  content:
    - body.text.body
    - body.[template, interactive, image, video, audio, document, sticker, location, contacts, reaction][?@]
  fields: {type: "body.type || 'text'", campaign: body.template.name}
  unsubscribe_stops: marketing  # only Meta knows a template's category

x-messages: &messages
  <<: *send
  cases:
    - when: body.status == 'read' && !(body.to) && !(body.recipient)  # also shows that the business is typing
      operation: read

x-marketing: &marketing {<<: *send, class: marketing}

generic:
  needs_credential: true
  routes:
    POST /{version}/{phone}/messages: *messages
    POST /{phone}/messages: *messages
    POST /{version}/{phone}/marketing_messages: *marketing
    POST /{phone}/marketing_messages: *marketing

    POST /{version}/{phone}/media: &other {operation: other}
    POST,DELETE /{version}/{phone}/block_users: *other
    POST /{version}/{phone}/whatsapp_business_profile: *other
    POST,DELETE /{version}/{account}/message_templates: *other
    DELETE /{version}/{media}: {operation: other, when: "extract(path.media, '^[0-9]+$')"}

  key_routes:
    - GET,POST /oauth/access_token
    - GET,POST /{version}/oauth/access_token
    - GET,POST /{version}/{user}/access_tokens
    - GET /{version}/{user}/accounts

  success:
    id: body.messages[0].id
    values: {input: body.to || body.recipient, number: "extract(body.to, '[^+]+')", user: body.recipient}
    body:
      messaging_product: whatsapp
      contacts: [{input: "{input}", wa_id: "{number}", user_id: "{user}"}]
      messages: [{id: "{id}"}]
  error:
    body:
      error:
        message: "{reason}"
        type: OAuthException
        code: "{code}"
        error_data: {messaging_product: whatsapp, details: "{reason}"}
    codes: {opt-out: 131050, pair: 131056, 400: 100, 401: 190, 403: 10, 429: 130429, 502: 131000, 503: 131016, 504: 131000}
    # These come with 400.
    limited_when: contains(`[4, 80007, 130429, 131056]`, body.error.code)
    quota_spent_when: body.error.code == `131048`  # the number is held back for spam
    unauthorised_when: body.error.code == `190` || body.error.code == `0`
    scopes:
      - {when: "body.error.code == `131056`", per: [line, recipient]}
      - {when: "body.error.code == `130429` || body.error.code == `131048`", per: line}
      - per: account

  webhook:
    signature: {header: X-Hub-Signature-256}  # under the app's secret
    handshake:
      when: query."hub.mode" == 'subscribe'
      token: query."hub.verify_token"
      answer: query."hub.challenge"
    events: body.entry[].changes[].value
    batch: [body.messages, body.statuses, body.user_preferences]
    id: join(' ', [item.id || item.wa_id, item.status || item.value || 'message', to_string(item.timestamp)])
    at: item.timestamp
    line: body.metadata.phone_number_id
    contact: join('', ['+', item.from || item.wa_id || item.recipient_id])
    channel_in: "'whatsapp'"
    replied_when: item.from && !(item.group_id)
    text: item.text.body
    unsubscribed_when: item.value == 'stop' || item.errors[0].code == `131050`
    opted_in_when: item.value == 'resume'
    message_id: item.id
    delivered_when: item.status == 'delivered'
    read_when: item.status == 'read'
    undelivered_when: item.status == 'failed'
    code: item.errors[0].code
    reasons:
      dead_address: item.errors[0].code == `131026`
      filtered: item.errors[0].code == `131049`
      sender_blocked: contains(`[368, 131031, 131048]`, item.errors[0].code)
      opted_out: item.errors[0].code == `131050`
