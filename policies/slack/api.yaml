# Slack's Web API, from its page on rate limits and its Python SDK.
# For incoming webhooks, give an upstream `url: https://hooks.slack.com`.
url: https://slack.com

x-post: &post
  operation: send
  channel: slack
  recipients: [body.channel, query.channel]
  content: [body.text || query.text, body.markdown_text, body.blocks, body.attachments]

x-share: &share
  operation: other
  cases:
    - when: body.channel_id || body.channels || query.channel_id || query.channels
      operation: send
      channel: slack
      recipients: [body.channel_id, query.channel_id]
      audience: body.channels || query.channels
      content: [body.initial_comment, body.files, body.file, body.content]
      success: {body: {ok: true, file: {}, files: [{}]}}

x-hook: &hook
  operation: send
  channel: slack
  recipients: path.hook
  content: [body.text, body.blocks, body.attachments, body.payload]
  success: {text: ok}
  error: {text: "{reason}"}

generic:
  identifies_by: id
  credential_paths:
    - /services/{team}/{hook}/{token}
    - /triggers/{team}/{hook}/{token}
    - /commands/{team}/{hook}/{token}
    - /actions/{team}/{hook}/{token}
  needs_credential: false  # a token may be in the form, where the gateway does not look
  routes:
    GET,POST /api/chat.postMessage: *post
    GET,POST /api/chat.meMessage: *post
    GET,POST /api/chat.startStream: *post
    GET,POST /api/chat.postEphemeral:
      <<: *post
      recipients: [body.user, query.user]
      success: {id: body.message_ts, id_format: "9#########.######", body: {ok: true, message_ts: "{id}"}}
    GET,POST /api/chat.scheduleMessage:
      <<: *post
      send_at: "[body.post_at || query.post_at][0]"  # no plain place: Slack needs it to stay
      success:
        id: body.scheduled_message_id
        id_format: Q############
        values: {channel: body.channel || query.channel, post_at: body.post_at || query.post_at}
        body: {ok: true, channel: "{channel}", scheduled_message_id: "{id}", post_at: "{post_at}"}
    GET,POST /api/files.completeUploadExternal: *share
    GET,POST /api/files.remote.share: *share
    POST /api/files.upload: *share

    POST /services/{team}/{hook}/{token}: *hook
    POST /commands/{team}/{hook}/{token}: *hook  # a response_url
    POST /actions/{team}/{hook}/{token}: *hook
    POST /triggers/{team}/{hook}/{token}: {operation: event, recipients: path.hook, success: {body: {ok: true}}}

    GET,POST /api/chat.update: {operation: update, message: body.ts || query.ts}
    GET,POST /api/chat.delete: {operation: cancel, message: body.ts || query.ts}
    GET,POST /api/chat.deleteScheduledMessage:
      {operation: cancel, message: body.scheduled_message_id || query.scheduled_message_id}
    GET,POST /api/{method}:
      # A method of chat that is not named here is reported as unknown.
      when: >-
        !extract(path.method, '(?i)^chat[.](?!unfurl|getPermalink|appendStream|stopStream|scheduledMessages)')
      operation: other
      fields: {method: path.method}

  listings:
    - GET,POST /api/conversations.history
    - GET,POST /api/conversations.replies
    - GET,POST /api/chat.scheduledMessages.list
    - GET,POST /api/search
  key_routes:  # each also stands for the methods whose names go on from it
    - GET,POST /api/oauth
    - GET,POST /api/auth.revoke
    - GET,POST /api/tooling.tokens
    - GET,POST /api/apps.uninstall

  success:
    id: body.ts
    id_format: "9#########.######"
    values: {channel: body.channel || query.channel}
    body: {ok: true, channel: "{channel}", ts: "{id}", message: {type: message, ts: "{id}"}}
  view:
    body: {ok: true, ts: "{id}"}
  error:
    body: {ok: false, error: "{code}", response_metadata: {messages: ["{reason}"]}}
    codes:
      400: invalid_arguments
      401: invalid_auth
      403: restricted_action
      404: message_not_found
      409: cant_update_message
      429: ratelimited
      502: fatal_error
      503: service_unavailable
      504: fatal_error
      default: invalid_arguments
    when: body.ok == `false`
    limited_when: body.error == 'ratelimited' || body.error == 'rate_limited'
    unknown_when: body.error == 'fatal_error' || body.error == 'internal_error'  # a part may have succeeded
    unauthorised_when: >-
      contains(['invalid_auth', 'not_authed', 'account_inactive', 'token_expired', 'token_revoked'], body.error)
    scopes:
      - per: recipient
      - per: method

  webhook:  # the Events API
    signature: {header: X-Slack-Signature, signs: "v0:{headers.X-Slack-Request-Timestamp}:{body}"}
    handshake: {when: body.type == 'url_verification', answer: body.challenge}
    id: body.event_id
    at: body.event_time
    # A direct message is sent to the user's id or to the conversation's.
    contact: "[body.event.channel, body.event.channel_type == 'im' && body.event.user]"
    replied_when: body.event.type == 'message' && !(body.event.bot_id) && !(body.event.subtype)
