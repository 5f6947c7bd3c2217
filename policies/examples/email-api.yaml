# An email API that has no adapter, described in YAML. `sendgate sandbox` imitates it at /email.
version: 1

upstreams:
  email:
    provider: generic
    url: ${EMAIL_API_URL:-http://127.0.0.1:8090/email}
    webhook: {secret: "${EMAIL_WEBHOOK_SECRET}"}

    generic:
      name: example-mail  # opt-outs are kept under this name
      routes:
        POST /emails:
          operation: send
          channel: email
          recipients: [body.to, body.cc, body.bcc]
          fields:
            sender: body.from
            campaign: "body.tags[?name == 'campaign'].value | [0]"
          # With a key, a send whose answer was lost can be repeated safely.
          idempotency: {header: Idempotency-Key, lasts: 24h}
        GET /emails/{id}:
          operation: view

      # The gateway's own answers take these shapes, so the API's clients can read them.
      success:
        id: body.id
        body: {id: "{id}"}
      view:
        body: {object: email, id: "{id}", to: "{recipients}", created_at: "{created}", last_event: "{status}"}
      error:
        body: {statusCode: "{status}", name: sendgate_error, message: "{reason}"}

      # Signed as in the Standard Webhooks specification.
      webhook:
        signature:
          header: webhook-signature
          signs: "{headers.webhook-id}.{headers.webhook-timestamp}.{body}"
          encoding: base64
          secret_encoding: base64
        id: headers."webhook-id"
        at: body.created_at
        contact: body.data.to
        opted_out_when: body.type == 'email.complained'

    policies:
      requests:
        description: The API takes 2 requests a second.
        match: {operation: [send, view]}
        rate: {max: 2, window: 1s}
        on_limit: {wait: 5s}

policies:
  marketing-cap:
    description: One marketing email a day. The next one waits its turn.
    match: {class: marketing}
    quota: {max: 1, window: 24h}
    per: person
    on_limit: {defer: 48h}
