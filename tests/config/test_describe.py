import pytest

from gateway.config.describe import describe


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "rate: {max: 6000, window: 1s}, per: account, match: {operation: [send, cancel]}, "
            "on_limit: {wait: 5s}",
            "At most 6,000 attempts per account in any second. Applies to cancel and send calls. "
            "Over the limit: wait up to 5 seconds, then reject.",
        ),
        (
            "quota: {max: 50, count: contacts, calendar: {every: day, at: 3am, zone: America/New_York}}, "
            "unless: {conversation_within: 30d}",
            "At most 50 distinct contacts each day, from 03:00 America/New_York. Applies to sends, "
            "unless a message went either way in the last 30 days. Over the limit: reject.",
        ),
        (
            "follow_up: {max: 1, min_gap: 90m}, per: recipient, shadow: true, "
            "overrides: [{match: {class: [a, b]}, on_limit: drop}]",
            "Shadow mode: reports, but never acts. At most 1 message in a row per recipient without a reply, "
            "at least 1 hour 30 minutes apart. Applies to sends. Over the limit: reject. "
            "Where class is a or b: accept, and keep as undeliverable.",
        ),
        (
            "quiet_hours: {from: 21:00, to: 8:00, zone: recipient}, on_limit: {defer: 1d}",
            "Nothing from 21:00 to 08:00 in the recipient's time zone (UTC if unknown). Applies to sends. "
            "In those hours: defer up to 24 hours, then keep as undeliverable.",
        ),
        (
            "quota: {max: 9, window: 1d}, match: {direction: inbound}",
            "At most 9 messages in any 24 hours. Applies to inbound messages. "
            "Only warns: a reply is never blocked.",
        ),
        (
            "deny: Staging only., match: {recipient: {not: +14155550123}}, enabled: false",
            'Switched off. Never allowed: "Staging only." Applies to sends where recipient is not +1…0123.',
        ),
    ],
)
def test_a_policy_reads_as_plain_sentences(policy, text, words):
    assert describe(policy(f"{{{text}}}")) == words


@pytest.mark.parametrize(
    ("direction", "only_warns"),
    [("Inbound", True), ("{not: outbound}", True), ("[inbound, outbound]", False), ("{not: inbound}", False)],
)
def test_a_policy_is_said_to_only_warn_when_it_leaves_sends_out(policy, direction, only_warns):
    words = describe(policy(f"{{rate: {{max: 1, window: 1s}}, match: {{direction: {direction}}}}}"))
    assert words.endswith("inbound messages. Only warns: a reply is never blocked.") == only_warns
    assert words.endswith("Over the limit: reject.") != only_warns
