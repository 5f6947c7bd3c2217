# Texts go only to the countries that you serve, which also stops most SMS pumping. Email and push are left alone.
#
# +1 is not one country: Jamaica (JM) and Puerto Rico (PR) have codes of their own.
version: 1
upstreams:
  sms:
    provider: twilio
  push:
    provider: onesignal

policies:
  markets:
    match: {country: {not: [US, CA, GB]}}
    deny: Not a market of ours
