import pytest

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
