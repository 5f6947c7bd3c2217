from datetime import time
from zoneinfo import ZoneInfo

import pytest

from gateway.clock import DAY, HOUR, SECOND
from gateway.config.model import (
    Action,
    Calendar,
    Condition,
    Deny,
    FollowUp,
    Multiple,
    Policy,
    QuietHours,
    Quota,
    Rate,
)
from gateway.config.plans import shipped_plans
from gateway.providers import PROVIDERS

OSLO = ZoneInfo("Europe/Oslo")
PLAN = """
policies:
  cap:
    match: {class: {not: otp}, channel: sms}
    quota: {max: 10, calendar: {every: day, zone: Europe/Oslo}}
    per: person
    on_limit: {wait: 1s}
"""


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("rate: {max: 6 000, window: 1s}", Rate(6000, SECOND)),
        ("quota: {max: {times: 9.5, of: subscribers}, window: 1h}", Quota(Multiple(9.5), HOUR)),
        (
            "quota: {max: 5, count: contacts, calendar: {every: day, at: 03:00, zone: Europe/Oslo}}",
            Quota(5, Calendar("day", time(3), OSLO), "contacts"),
        ),
        ("follow_up: {max: 3, min_gap: 1d}", FollowUp(3, DAY)),
        (
            "quiet_hours: {from: 24:00, to: 12:30 pm, zone: recipient, fallback_zone: Europe/Oslo}",
            QuietHours(time(0), time(12, 30), OSLO, recipients_zone=True),
        ),
        ("deny: Closed", Deny("Closed")),
    ],
)
def test_each_kind_becomes_its_rule(policy, text, rule):
    assert policy(f"{{{text}}}") == Policy("cap", rule)


def test_match_values_get_the_spelling_that_requests_get(policy):
    recipients = "[415.555.0123, Ann@Example.com, 'External_ID:415-555']"
    assert policy(
        f"{{deny: x, match: {{recipient: {{not: {recipients}}}, verified: no, campaign: NO}}}}"
    ).match == (
        Condition("recipient", frozenset({"+14155550123", "ann@example.com", "external_id:415-555"}), True),
        Condition("verified", frozenset({"false"})),
        Condition("campaign", frozenset({"no"})),
    )


def test_a_pasted_no_break_space_matches_a_plain_one(policy):
    assert policy("{deny: x, match: {campaign: Flash\u00a0Sale}}").match[0].values == {"flash sale"}


def test_a_declared_field_can_be_counted_by(policy):
    assert policy("{deny: x, per: [tenantId, line]}", upstream="fields: {tenantId: body.t}").per == (
        "tenantid",
        "line",
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("paused: {deny: x}", "choose another"),
        ("a/b: {deny: x}", "not a usable name"),
        (f"{'a' * 65}: {{deny: x}}", "not a usable name"),
        ("a: {per: person}", "needs one of rate"),
        ("a: {qouta: {max: 1, window: 1s}}", "did you mean `quota`?"),
        ("a: {deny: x, rate: {max: 1, window: 1s}}", "has both"),
        ("a: {deny: false}", "enabled: false"),
        ("a: {rate: {max: 1}}", "needs `window`"),
        ("a: {rate: {max: 1, window: 0s}}", "more than zero"),
        ("a: {rate: {max: -1, window: 1s}}", "at least 0"),
        ("a: {rate: {max: 0123, window: 1s}}", "octal"),
        ("a: {rate: {max: 6.000, window: 1s}}", "not a whole number"),
        ("a: {rate: {max: {times: 9,5, of: subscribers}, window: 1s}}", "with a point"),
        ("a: {rate: {max: {times: 0, of: subscribers}, window: 1s}}", "more than 0"),
        ("a: {quota: {max: 1, window: 1s, calendar: {every: day}}}", "keep one"),
        ("a: {quota: {max: 1, calendar: {every: day, zone: New York}}}", "`America/New_York`?"),
        ("a: {quiet_hours: {from: 9, to: 8:00}}", "not a time of day"),
        ("a: {quiet_hours: {from: 8am, to: 8:00}}", "same time"),
        ("a: {deny: x, match: {clas: a}}", "did you mean `class`?"),
        ("a: {deny: x, match: {class: {nto: a}}}", "unknown key"),
        ("a: {deny: x, match: {class: null}}", "has no value"),
        ("a: {deny: x, on_limit: defer}", "{defer: 48h}"),
        ("a: {deny: x, on_limit: {wait: 1s, defer: 1h}}", "at most 1"),
        ("a: {deny: x, overrides: [{match: {class: a}}]}", "needs `on_limit`"),
    ],
)
def test_a_bad_policy_is_one_error_at_its_line(problems, text, cause):
    (problem,) = problems(f"policies:\n  {text}")
    assert problem.line == 6
    assert cause in problem.message


def test_an_override_changes_only_the_keys_it_gives(configure, tmp_path):
    (tmp_path / "plan.yaml").write_text(PLAN)
    config = configure(
        upstream="""
        plan: plan.yaml
        policies:
          cap: {quota: {window: 1h}, match: {class: news}, on_limit: {defer: 1d}}
          own: {deny: x}
        """
    )
    match = (Condition("channel", frozenset({"sms"})), Condition("class", frozenset({"news"})))
    assert config.upstreams["push"].policies == (
        Policy(
            "push/cap", Quota(10, HOUR), match, ("person",), on_limit=Action("defer", DAY), from_plan=True
        ),
        Policy("push/own", Deny("x")),
    )
    assert config.sources[1:] == (tmp_path / "plan.yaml",)


def test_an_override_merges_into_nested_mappings(configure, tmp_path):
    (tmp_path / "plan.yaml").write_text(PLAN)
    config = configure(upstream="plan: plan.yaml\npolicies: {cap: {quota: {calendar: {every: week}}}}")
    assert config.all_policies()[0].rule == Quota(10, Calendar("week", zone=OSLO))


@pytest.mark.parametrize("change", ["{enabled: false}", "{rate: {max: 5}}"])
def test_a_misspelt_override_suggests_the_plans_name(problems, change):
    (problem,) = problems(upstream=f"plan: free\npolicies: {{reqests: {change}}}")
    assert "did you mean `requests`?" in problem.message


@pytest.mark.parametrize(
    ("provider", "plan"), [(each, plan) for each in PROVIDERS for plan in shipped_plans(each)]
)
def test_every_shipped_plan_loads_and_draws_no_warning_itself(configure, provider, plan):
    config = configure(upstream=f"plan: {plan}", provider=provider)
    assert config.all_policies()
    assert all(policy.from_plan for policy in config.all_policies())
    assert all(warning.startswith(f"{config.path}:3: ") for warning in config.warnings)
