# The Cloud API's rates. Meta may raise `throughput` to 1,000.
# How many people you may write to first in a day depends on your business, and is not counted here.
version: 1
policies:
  throughput:
    description: A phone number handles 80 messages a second. Those that it receives count too, unseen here.
    rate: {max: 80, window: 1s}
    per: line
    on_limit: {wait: 4s}

  pair:
    description: One message in 6 seconds to each person, in bursts of up to 45.
    rate: {max: 45, window: 270s}
    per: [line, recipient]
