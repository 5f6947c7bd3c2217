from pathlib import Path

import pytest

from gateway.config import parse

RATE = "rate: {max: 1, window: 1s}"
WEBHOOK = "webhook: {secret: s}"
PLAN = """
policies:
  cap: {quota: {max: 10, window: 1h}, per: line, match: {class: [a, b]}, unless: {replied_within: 1d}}
"""


@pytest.mark.parametrize(
    "text",
    [
        f"{RATE}, unless: {{replied_within: 1d}}",
        f"{RATE}, match: {{direction: inbound}}",
        f"{RATE}, match: {{direction: {{not: outbound}}}}",
        f"{RATE}, on_limit: {{defer: 1h}}, cancel_on_reply: true",
        "follow_up: {max: 3}, per: recipient",
    ],
)
def test_a_policy_that_needs_replies_asks_for_a_webhook(configure, text):
    policies = f"policies: {{cap: {{{text}}}}}"
    (warning,) = configure(policies, provider="sendblue").warnings
    assert ":3: upstreams.push: has no `webhook`, so no reply is ever seen by cap" in warning
    assert not configure(policies, provider="sendblue", upstream=WEBHOOK).warnings


def test_a_volume_guard_without_subscribers_is_loudly_off(configure):
    (warning,) = configure(upstream="plan: free").warnings
    assert "THE VOLUME GUARD IS OFF: push/volume" in warning
    assert not configure(upstream="plan: free\nsubscribers: 50,000").warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("follow_up: {max: 3}", "everyone shares one streak"),
        (f"{RATE}, match: {{operation: [send, lookup]}}, on_limit: drop", "for lookup it rejects"),
        (f"{RATE}, match: {{operation: sned}}", "`sned` can never hold; did you mean `send`?"),
        (f"{RATE}, match: {{upstream: psuh}}", "did you mean `push`?"),
        (f"{RATE}, match: {{channel: {{not: fax}}}}", "`fax` excludes nothing"),
        (f"{RATE}, match: {{upstream: {{not: push}}}}", "excludes every possible value"),
        (f"{RATE}, match: {{class: []}}", "an empty list"),
        (f"{RATE}, match: {{recipient: '*@example.com'}}", "no wildcard"),
        (f"{RATE}, match: {{class: 'a, b'}}", "as a list"),
        (f"{RATE}, match: {{class: a}}, overrides: [{{match: {{class: b}}, on_limit: drop}}]", "rules out"),
        (f"{RATE}, on_limit: {{wait: 2m}}", "longer than the 1m after which sendblue's SDK gives up"),
        (f"{RATE}, cancel_on_reply: true", "nothing to cancel"),
    ],
)
def test_what_is_legal_but_wrong_is_one_warning_at_its_line(configure, text, cause):
    (warning,) = configure(f"policies:\n  cap: {{{text}}}", provider="sendblue", upstream=WEBHOOK).warnings
    assert "sendgate.yaml:7: policies.cap" in warning
    assert cause in warning


@pytest.fixture
def override(configure, tmp_path):
    (tmp_path / "plan.yaml").write_text(PLAN)
    return lambda text: (
        configure(upstream=f"plan: plan.yaml\n{WEBHOOK}\npolicies: {{cap: {{{text}}}}}").warnings
    )


@pytest.mark.parametrize(
    ("text", "how"),
    [
        ("quota: {max: 11}", "`max` is above 10"),
        ("quota: {window: 30m}", "its window is shorter than 1h"),
        ("quota: {calendar: {every: hour}}", "its count starts again at another time"),
        ("enabled: false", "it is disabled"),
        ("shadow: true", "it is in shadow mode"),
        ("per: [line, class]", "it counts each class apart"),
        ("match: {class: a}", "it matches less traffic"),
        ("unless: {replied_within: 2d}", "`replied_within` exempts more"),
    ],
)
def test_an_override_looser_than_the_plan_is_a_warning(override, text, how):
    (warning,) = override(text)
    assert f"sendgate.yaml:7: upstreams.push.policies.cap: is looser than the plan ({how})" in warning


@pytest.mark.parametrize(
    "text",
    [
        "quota: {max: 9}",
        "quota: {max: 5, window: 30m}",
        "per: []",
        "match: {class: {not: c}}",
        "on_limit: drop",
    ],
)
def test_a_tighter_override_is_not(override, text):
    assert not override(text)


@pytest.mark.parametrize("count", ["requests", "contacts"])
def test_counting_something_scarcer_is_looser_than_the_plan(override, count):
    (warning,) = override(f"quota: {{count: {count}}}")
    assert f"looser than the plan (it counts {count}, not messages)" in warning


def test_a_reserve_that_leaves_nothing_is_a_warning(configure):
    (warning,) = configure(upstream="plan: free\nsubscribers: 100\nreserve: 950").warnings
    assert ":7: upstreams.push.reserve: leaves nothing of the 950 that push/volume allows" in warning
    assert not configure(upstream="plan: free\nsubscribers: 100\nreserve: 949").warnings


@pytest.mark.parametrize(("given", "missing"), [("api_key", "app_id"), ("app_id", "api_key")])
def test_half_of_what_reconciliation_needs_is_a_warning(configure, given, missing):
    (warning,) = configure(upstream=f"{given}: x").warnings
    assert f"needs `{missing}` too; until then reconciliation is off" in warning
    assert not configure(upstream=f"{given}: x\n{missing}: y").warnings


def denying(match):
    return f"policies: {{markets: {{match: {{{match}}}, deny: Not here}}}}"


@pytest.mark.parametrize(
    ("provider", "match", "cause"),
    [
        ("twilio", 'recipient: ["+234", "+92"]', "`+234` or `+92` can never hold: matching is exact"),
        ("twilio", "recipient: +234", "match on the field `country` instead"),
        ("twilio", "recipient: {not: '+1 876'}", "excludes nothing: matching is exact"),
        ("twilio", "person: NG", "match on the field `country` instead"),
        ("twilio", "recipient: '+1900xxxxxxx'", "no patterns"),
        ("twilio", "line: '+1800'", "a prefix is no whole phone number"),
        ("twilio", "recipient: 'whatsapp:+14155550123'", "write `+14155550123`, with `channel: whatsapp`"),
        ("twilio", "campaign: '^sale'", "no patterns"),
        ("customerio", "recipient: '@example.com'", "a domain is no whole address"),
        ("customerio", "recipient: example.co.uk", "a domain is no whole address"),
        ("customerio", "recipient: 'admin@'", "a prefix is no whole address"),
        ("customerio", "account: eu", "these requests name no account"),
        ("onesignal", "recipient: alice", "an id needs its label"),
        ("onesignal", "line: '+14155550123'", "has lines"),
        ("onesignal", f"campaign: {'a' * 201}", "at most 200"),
    ],
)
def test_a_value_that_no_request_can_have_is_a_warning(configure, provider, match, cause):
    (warning,) = configure(denying(match), provider=provider).warnings
    assert cause in warning


@pytest.mark.parametrize(
    "match",
    [
        "recipient: ['(415) 555-0123', '+2348031234567', '22395', a+b@example.com, 'messenger:1']",
        f"line: [Acme, '22395', '7726', MG{'a' * 32}]",
        "campaign: [20%, v1.2, what?]",
        "account: AC123",
    ],
)
def test_a_value_that_a_request_can_have_is_not(configure, match):
    assert not configure(denying(match), provider="twilio").warnings


def test_a_described_provider_may_have_any_id(configure):
    routes = "url: http://127.0.0.1:1\ngeneric: {routes: {POST /m: {operation: send, recipients: body.to}}}"
    match = "recipient: ['42', '@news', general, j.doe, '+44']"
    (warning,) = configure(denying(match), provider="generic", upstream=routes).warnings
    assert ": `+44` can never hold" in warning


def test_a_prefix_points_to_a_country_field_that_is_declared(configure):
    fields = "fields: {country: body.Country}"
    (warning,) = configure(denying("recipient: '+234'"), provider="twilio", upstream=fields).warnings
    assert warning.endswith("match on the field `country` instead")


@pytest.mark.parametrize(
    ("provider", "account", "warns"),
    [
        ("sendblue", "", True),
        ("customerio", "", True),
        ("sendblue", "account: b", False),
        ("twilio", "", False),
    ],
)
def test_upstreams_that_would_share_opt_outs_unawares_are_asked_for_an_account(
    tmp_path, provider, account, warns
):
    text = (
        f"version: 1\nupstreams:\n  a: {{provider: {provider}}}\n  b: {{provider: {provider}, {account}}}\n"
    )
    warnings = parse(text, tmp_path / "sendgate.yaml", {}).warnings
    assert ["upstreams.b: shares its opt-outs with `a`" in each for each in warnings] == [True] * warns


def test_the_apis_of_one_customerio_workspace_are_meant_to_share(configure):
    track = "  track: {provider: customerio, url: 'https://track.customer.io'}"
    assert not parse(
        f"{configure(provider='customerio').path.read_text()}{track}", Path("x.yaml"), {}
    ).warnings
