"""Who the recipients are: contacts, users, replies, consent and erasure."""
