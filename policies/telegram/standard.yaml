# From Telegram's FAQ for bots. With paid broadcasts, raise `broadcast` to 1,000.
# Waits are short because python-telegram-bot gives up after 5 seconds.
version: 1
policies:
  broadcast:
    description: A bot sends about 30 messages a second.
    rate: {max: 30, window: 1s}
    per: bot
    on_limit: {wait: 4s}

  one-chat:
    description: One message a second to each chat.
    rate: {max: 1, window: 1s}
    per: [bot, recipient]
    on_limit: {wait: 4s}

  one-group:
    description: 20 messages a minute to each group.
    match: {chat: group}
    rate: {max: 20, window: 1m}
    per: [bot, recipient]
