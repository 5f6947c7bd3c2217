# Resend's paid plans. Their monthly quota depends on what you buy: add it as a policy named `monthly`.
# Unconfirmed: the rate, which older copies of Resend's page give as 2. Your team's is on its Usage page.
version: 1
policies:
  requests:
    description: A team makes 10 requests a second.
    match: {operation: [send, event, view, update, cancel, consent, other]}
    rate: {max: 10, window: 1s}
    on_limit: {wait: 10s}
