import textwrap
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from gateway.cli.test import command

POLICIES = """
version: 1
store: {url: "sqlite:real.db"}
upstreams:
  sms: {provider: twilio, webhook: {secret: "${NEVER_SET}"}}
policies:
  cap: {quota: {max: 2, window: 1h}, per: person}
  later: {match: {class: news}, quota: {max: 1, window: 2h}, on_limit: {defer: 3h}}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(steps, *arguments, head="", policies=POLICIES):
        (tmp_path / "sendgate.yaml").write_text(policies)
        body = textwrap.indent(textwrap.dedent(steps).strip(), " " * 6)
        (tmp_path / "sendgate.test.yaml").write_text(
            f"tests:\n  - name: the rule\n    steps:\n{body}\n{head}"
        )
        return CliRunner().invoke(command, arguments, catch_exceptions=False)

    return run


def test_a_policy_file_is_tested_without_its_secrets_or_its_store(run, tmp_path):
    result = run("- {send: {}, times: 3, expect: {sent: 2, rejected: 1, policy: cap, retry_after: 1h}}")
    assert (result.exit_code, result.output.splitlines()[-1]) == (0, "1 passed, 0 failed.")
    assert {path.name for path in tmp_path.iterdir()} == {"sendgate.yaml", "sendgate.test.yaml"}


def test_a_failure_shows_expected_against_actual_and_the_counts(run):
    result = run("- {send: {to: alice}, times: 3, expect: sent}")
    assert result.exit_code == 1
    assert [line.strip() for line in result.output.splitlines()[1:7]] == [
        "FAIL  the rule",
        "sendgate.test.yaml:4",
        "expected  sent",
        "actual    2 sent, 1 rejected (cap)",
        "clock     2026-01-05T17:00:00.000Z",
        "count     cap: 2 of 2 for person +1…0100, oldest ends 2026-01-05T18:00:00.000Z",
    ]


@pytest.mark.parametrize(
    "check",
    [
        "expect: sent",
        "expect: {sent: 1}",
        "expect: {sent: 2, deferred: 0}",
        "expect: {policy: cap}",
        "expect: {after: 1s}",
        "expect: {retry_after: 1h}",
        "expect: {trimmed: 1}",
        "expect: {flagged: later}",
        "later: undeliverable",
        "later: {sent: 2}",
        "later: {after: 1h59m}",
        "later: {policy: cap}",
    ],
)
def test_every_kind_of_expectation_can_fail(run, check):
    result = run(f"- {{send: {{class: news}}, times: 2, {check}}}")
    assert result.output.endswith("0 passed, 1 failed.\n")


def test_later_fails_when_nothing_was_deferred(run):
    assert "no message was deferred" in run("- {send: {}, later: sent}").output


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("- {send: {}, expcet: sent}", ":4: `expcet` is an unknown key; did you mean `expect`?"),
        ("- {send: {}, expect: rejcted}", ":4: `expect` cannot be `rejcted`; did you mean `rejected`?"),
        ("- {send: {}, expect: sent, expect: rejected}", ":4: `expect` is repeated"),
        ("- {send: {}, times: 010, expect: sent}", ":4: `times` could be decimal or octal"),
        ("- {send: {}, times: 200000, expect: sent}", ":4: a step can be repeated at most 100,000 times"),
        ("- {advance: 5}", ":4: `advance` needs a unit"),
        ("- {advance: 5s, expect: sent}", ":4: a step that moves the clock takes no other key"),
        ("- {send: {}, advance: 5s}", ":4: a step needs exactly one of"),
        ("- {reply: {}, expect: sent}", ":4: a step that receives can only expect `flagged`"),
        ("- {send: {}, expect: {}}", ":4: `expect` is empty"),
        ("- send: {}", ":2: a test needs at least one `expect` or `later`"),
        (
            "- {send: {upstream: sns}, expect: sent}",
            ":4: sendgate.yaml has no upstream `sns`; choose from sms",
        ),
        ("- {send: {fields: {tenant: a}}, expect: sent}", ":4: sms has no field `tenant`"),
        ("- {send: {to: [a, b]}, expect: sent}", ":4: `send` cannot give twilio this `to`"),
        ("- advance_to: 2020-01-01\n- {send: {}, expect: sent}", ":4: the clock cannot go back"),
    ],
)
def test_a_mistake_is_named_with_its_line(run, step, message):
    result = run(step)
    assert result.exit_code == 1
    assert f"sendgate.test.yaml{message}" in result.output


def test_unquoted_numbers_stay_as_written(run):
    steps = """
        - {send: {to: +14155550123, text: NO}, times: 2}
        - {send: {to: 4155550123}, expect: rejected}
    """
    assert run(steps).exit_code == 0


def test_a_raw_request_and_webhook_go_through_the_adapter(run):
    steps = """
        - webhook: {body: {MessageSid: SM1, AccountSid: AC1, From: +14155550123, To: +14155550100, Body: STOP}}
        - request:
            path: /2010-04-01/Accounts/AC1/Messages.json
            body: {To: +14155550123, From: +14155550100, Body: Hello}
          expect: {status: rejected, policy: opt-out}
    """
    assert run(steps).exit_code == 0


def test_auto_subscribers_need_a_number(run):
    policies = """
        version: 1
        upstreams: {push: {provider: onesignal, plan: free, subscribers: auto, app_id: a, api_key: "${KEY}"}}
    """
    step = "- {send: {segment: All}, times: 10, expect: {sent: 9, rejected: 1}}"
    assert "needs `subscribers: <a number>`" in run(step, policies=policies).output
    assert run(step, policies=policies, head="subscribers: 100").exit_code == 0


def test_finding_no_tests_is_an_error(run, tmp_path):
    (tmp_path / "empty").mkdir()
    for arguments, message in ((["empty"], "no tests found"), (["-k", "other"], "no test's name has")):
        result = run("- {send: {}, expect: sent}", *arguments)
        assert result.exit_code == 1
        assert message in result.output


def test_junit_tells_failures_from_unreadable_files(run, tmp_path):
    (tmp_path / "broken.test.yaml").write_text("tests: []")
    run("- {send: {}, expect: rejected}", "--junit", "out/report.xml")
    report = ElementTree.parse(tmp_path / "out/report.xml").getroot()
    assert [report.get(name) for name in ("tests", "failures", "errors")] == ["2", "1", "1"]
    assert (
        report.find(".//testcase[@name='the rule']/failure").get("message") == "expected rejected; got 1 sent"
    )


def test_the_summary_counts_requests_that_match_no_route(run):
    result = run("- {request: {method: POST, path: /Mesages.json}, times: 2, expect: sent}")
    assert result.output.splitlines()[-1] == "1 passed, 0 failed; 2 of the requests matched no route."


def test_a_send_whose_channel_only_its_template_knows_is_counted_high(run):
    policies = """
    version: 1
    upstreams: {push: {provider: onesignal}}
    policies: {cap: {match: {channel: push}, quota: {max: 6, window: 1h}}}
    """
    emails = ", ".join(f"{{type: Email, token: ann{n}@example.com, enabled: false}}" for n in range(5))
    device = "{type: iOSPush, token: ab12}"
    send = "method: POST, path: /notifications, body: {app_id: app, template_id: t"
    steps = f"""
    - request:
        method: POST
        path: /apps/app/users
        body: {{identity: {{external_id: ann}}, subscriptions: [{emails}, {device}]}}
    - request:
        method: PATCH
        path: /apps/app/subscriptions/s
        body: {{subscription: {{type: Email, enabled: false}}}}
    - request: {{{send}, include_subscription_ids: [s]}}}}
      expect: rejected
    - request: {{{send}, include_subscription_ids: [s], include_unsubscribed: true}}}}
      expect: sent
    - request: {{{send}, include_aliases: {{external_id: [ann]}}}}}}
      times: 2
      expect: {{sent: 1, rejected: 1, policy: cap}}
    """
    result = run(steps, policies=textwrap.dedent(policies))
    assert result.exit_code == 0, result.output


def test_a_send_names_its_client_and_needs_no_token(run):
    policies = """
        version: 1
        clients: {shop: {token: "${NEVER_SET}"}, blog: {token: "${NOR_THIS}"}}
        upstreams: {sms: {provider: twilio, credentials: {secret: "${NOR_THAT}"}}}
        policies: {each: {quota: {max: 1, window: 1h}, per: client}}
    """
    steps = """
        - {send: {client: shop}, times: 2, expect: {sent: 1, rejected: 1}}
        - {send: {client: blog}, expect: sent}
    """
    assert run(steps, policies=policies).exit_code == 0
    assert "has no client `blg`" in run(steps.replace("blog", "blg"), policies=policies).output
