# Expo's push service, from its page on sending notifications and its Node and Python SDKs. It has no webhooks.
url: https://exp.host

generic:
  identifies_by: id
  routes:
    POST /--/api/v2/push/send:
      operation: send
      channel: push
      batch: body
      recipients: item.to
      content: [item.body, item.title, item.subtitle, item.richContent, item.data]
      lifetime: item.ttl > `0` && item.ttl
      success:
        id: body.data[].id
        body: {data: "{results}"}
        result_for: recipient
        result: {status: ok, id: "{id}"}
        refused: {status: error, message: "{reason}", details: {}}
      # A 200 has a ticket for each recipient. If any is good, the request is sent and is never repeated.
      error: {when: "length(body.data[?status == 'ok']) == `0`"}
      cases:
        - when: type(body.to) == 'string'  # one message to one recipient gets a ticket, and no list
          operation: send
          success: {id: body.data.id, body: {data: {status: ok, id: "{id}"}}}
          error: {when: "body.data.status == 'error'"}
    POST /--/api/v2/push/getReceipts: {operation: other}

  error:
    body: {errors: [{code: "{code}", message: "{reason}"}]}
    codes:
      400: VALIDATION_ERROR
      401: UNAUTHORIZED
      403: FORBIDDEN
      429: TOO_MANY_REQUESTS
      default: INTERNAL_SERVER_ERROR  # unconfirmed; typed SDKs need a string
    limited_when: body.errors[0].code == 'TOO_MANY_REQUESTS'
    unauthorised_when: body.errors[0].code == 'UNAUTHORIZED'
