# Expo's one published limit.
version: 1
policies:
  notifications:
    description: A project sends 600 notifications a second.
    quota: {max: 600, window: 1s}
    on_limit: {wait: 10s}
