# Telegram's Bot API, from its FAQ and from python-telegram-bot and pyTelegramBotAPI.
# It takes each field in JSON, a form or the query string, by GET or POST.
url: https://api.telegram.org

x-send: &send
  operation: send
  channel: telegram
  recipients: [body.chat_id, query.chat_id]
  user: body.user_id || query.user_id
  content:
    - body.text || query.text || body.caption || query.caption
    - body.[photo, video, audio, voice, document, animation, sticker, media, question, from_chat_id, message_id][?@]
    - query.[photo, video, audio, voice, document, animation, sticker, media, question, from_chat_id, message_id][?@]
  fields:
    bot: path.bot  # a fingerprint of the token
    chat: extract(body.chat_id || query.chat_id, '^[-@]') && 'group' || 'private'

x-success: &success
  id_format: "1#########"
  values:
    number: to_number(id)
    chat: to_number(body.chat_id || query.chat_id) || `0`
    type: extract(body.chat_id || query.chat_id, '^[-@]') && 'supergroup' || 'private'

x-message: &message {message_id: "{number}", date: "{created_unix}", chat: {id: "{chat}", type: "{type}"}}

x-several: &several
  <<: *send
  success: {<<: *success, id: "body.result[0].message_id", body: {ok: true, result: [*message]}}

x-other: &other {operation: other, fields: {bot: path.bot}}

generic:
  identifies_by: id
  credential_paths: ["/bot{bot}", "/file/bot{bot}"]
  routes:
    GET,POST /bot{bot}/sendMessage: *send
    GET,POST /bot{bot}/sendMediaGroup: *several
    GET,POST /bot{bot}/forwardMessages: *several
    GET,POST /bot{bot}/copyMessages: *several
    GET,POST /bot{bot}/sendGift: {<<: *send, success: {body: {ok: true, result: true}}}
    # Every other method whose name says that it sends, so that a new one is counted too.
    GET,POST /bot{bot}/{method}:
      <<: *other
      cases:
        - <<: *send
          when: extract(path.method, '(?i)^(send|forward|copy)(?!ChatAction|ChatJoinRequest|.*Draft$)')

  listings:
    - GET,POST /bot{bot}/getUpdates
    - GET,POST /bot{bot}/setWebhook
  key_routes:
    - GET,POST /bot{bot}/getManagedBotToken
    - GET,POST /bot{bot}/replaceManagedBotToken

  success: {<<: *success, id: body.result.message_id, body: {ok: true, result: *message}}
  error:
    body: {ok: false, error_code: "{status}", description: "{reason}", parameters: {retry_after: "{retry_after}"}}
    when: body.ok == `false`
    retry_after: body.parameters.retry_after
    scopes:
      - per: [bot, recipient]
      - per: [bot, operation]

  webhook:
    secret_header: X-Telegram-Bot-Api-Secret-Token  # setWebhook's secret_token
    id: body.update_id
    at: body.message.date || body.my_chat_member.date
    contact: body.message.chat.id || body.my_chat_member.chat.id
    replied_when: body.message
    # In a private chat, the user has blocked the bot or unblocked it.
    opted_out_when: >-
      body.my_chat_member.chat.type == 'private' && body.my_chat_member.new_chat_member.status == 'kicked'
    opted_in_when: >-
      body.my_chat_member.chat.type == 'private' && body.my_chat_member.new_chat_member.status == 'member'
