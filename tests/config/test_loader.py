from dataclasses import replace

import pytest

from gateway.config import ConfigError, load, parse
from gateway.config.model import Backoff, Config, Listen, StoreSettings, UpstreamConfig
from gateway.providers.base import Settings


def test_a_minimal_file_gets_the_models_defaults(configure, tmp_path):
    assert configure() == Config(
        path=tmp_path / "sendgate.yaml",
        store=StoreSettings(f"sqlite:{tmp_path}/sendgate.db", tmp_path / "sendgate.key"),
        upstreams={"push": UpstreamConfig("push", "onesignal", "https://api.onesignal.com", "/push")},
        sources=(tmp_path / "sendgate.yaml",),
    )


def test_a_file_as_people_write_it_equals_the_clean_one(tmp_path):
    clean = """
version: 1
upstreams:
  sms: {provider: sendblue, plan: blue-ocean, pool: ["+14155550123"], retry: {give_up_after: 90m}}
policies:
  cap: {quota: {max: 6000, window: 24h}, per: [person], shadow: true, match: {class: [marketing]}}
  night: {quiet_hours: {from: "21:00", to: "08:00", zone: America/New_York}, on_limit: drop}
"""
    casual = """
x-shared: &shared {Shadow: yes, per: Person}
Version: "1"
Upstreams:
  sms:
    Provider: SendBlue
    Plan: Blue Ocean
    pool: [(415) 555-0123, +14155550123, 14155550123]
    retry: {giveUpAfter: 1 hour 30 minutes}
    policies:
policies:
  cap: {<<: *shared, quota: {max: 6,000, window: 1 day}, match: {Class: Marketing}}
  night: {quiet-hours: {from: 9pm, to: 8:00, zone: america/new york}, on_limit: Drop}
"""
    one, other = (replace(parse(text, tmp_path / "a.yaml", {}), warnings=()) for text in (clean, casual))
    assert one == other


def test_text_that_looks_like_something_else_stays_text(configure):
    config = configure(
        "region: NO", upstream="account: 0123\napp_id: 1.10\npool: 912 34 567", provider="twilio"
    )
    upstream = config.upstreams["push"]
    assert (upstream.settings, upstream.app_id, upstream.pool) == (
        Settings("NO", "0123"),
        "1.10",
        ("+4791234567",),
    )


@pytest.mark.parametrize(
    ("text", "listen"),
    [("80", Listen("127.0.0.1", 80)), (":80", Listen("0.0.0.0", 80)), ("[::1]:0", Listen("::1", 0))],
)
def test_a_listener_may_leave_out_its_host(configure, text, listen):
    assert configure(f"listen: '{text}'").listen == listen


@pytest.mark.parametrize(
    ("url", "resolved", "key_file"),
    [
        ("sqlite:data/x.db", "sqlite:{}/data/x.db", "data/sendgate.key"),
        ("sqlite:///var/lib/x.db", "sqlite:/var/lib/x.db", "/var/lib/sendgate.key"),
        ("sqlite::memory:", "sqlite::memory:", "sendgate.key"),
        ("redis://localhost/0", "redis://localhost/0", "sendgate.key"),
    ],
)
def test_the_key_file_lies_beside_the_database_or_the_config(configure, tmp_path, url, resolved, key_file):
    store = configure(f"store: {{url: '{url}'}}").store
    assert store == StoreSettings(resolved.format(tmp_path), tmp_path / key_file)


@pytest.mark.parametrize(
    ("text", "backoff"),
    [("{fixed: 100s}", Backoff(100_000, 100_000, True)), ("{max: 1s}", Backoff(1000, 1000))],
)
def test_backoff_is_fixed_or_bounded(configure, text, backoff):
    assert configure(upstream=f"retry: {{backoff: {text}}}").upstreams["push"].retry.backoff == backoff


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lisen: 80", "lisen: unknown key; did you mean `listen`?"),
        ("token: abc", "it belongs under `admin`"),
        ("Version: 1", "is repeated (first on line 1)"),
        ("listen: localhost", "not a host and port"),
        ("listen: 9090", "both use port 9090"),
        ("admin: {listen: 0.0.0.0:9090}", "needs a `token`"),
        ("admin: {listen: 0.0.0.0:9090, token: '${T:-}'}", "needs a `token`"),
        ("store: sqlite:x.db", "expected a mapping"),
        ("store: {url: postgres://db}", "not a store"),
        ("store: {durability: replicated}", "SQLite has no replicas"),
        ("store: {url: redis+cluster://db, replicas: 2}", "only with `durability: replicated`"),
        ("store: {url: 'sqlite:///x.db'}", "relative or absolute"),
        ("region: UK", "did you mean `GB`?"),
        ("tls: {cert: sendgate.yaml}", "needs `key`"),
        ("tls: {cert: absent.pem, key: sendgate.yaml}", "`absent.pem` is not a file"),
        ("include: absent.yaml", "`absent.yaml` is not a file"),
        ("limits: {body: 1GiB}", "larger than `buffered`"),
        ("drain:", "has no value"),
    ],
)
def test_a_bad_setting_is_one_error_at_its_line(problems, text, cause):
    (problem,) = problems(text)
    assert problem.line == 5
    assert cause in problem.message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("url: api.example.com", "not an http or https URL"),
        ("url: http://localhost:port", "not an http or https URL"),
        ("url: https://me:pw@example.com", "user name or password"),
        ("url: https://example.com?a=b", "query"),
        ("prefix: /_sendgate/x", "keeps for webhooks"),
        ("prefix: /a/../b", "not a path"),
        ("plan: fre", "did you mean `free`?"),
        ("ca: absent.pem", "not a file"),
        ("webhook: {forward_to: https://app.example}", "needs a `secret` or a `token`"),
        ("subscribers: auto", "needs `api_key` and `app_id`"),
        ("subscribers: 0", "more than zero"),
        ("connections: 0", "at least 1"),
        ("fields: {tenant: headers.x-tenant}", "not valid JMESPath"),
        ("fields: {tenant: lenght(body)}", "did you mean `length`?"),
        ("fields: {tenant: data.tenant}", "start it with body."),
        ("fields: {recipient: body.to}", "choose another name"),
        ("verified: [1.41556E+10]", "spreadsheet"),
        ("verified: a@example.com, b@example.com", "as a list"),
        ("retry: {backoff: {fixed: 1s, max: 2s}}", "keep one"),
    ],
)
def test_a_bad_upstream_setting_is_one_error_at_its_line(problems, text, cause):
    (problem,) = problems(upstream=text)
    assert problem.line == 5
    assert cause in problem.message


def test_two_upstreams_cannot_share_a_prefix(tmp_path):
    text = "version: 1\nupstreams:\n  a: {provider: twilio}\n  b: {provider: twilio, prefix: /a/}"
    with pytest.raises(ConfigError, match=r":4: upstreams\.b\.prefix: `a` already has /a"):
        parse(text, tmp_path / "a.yaml")


@pytest.mark.parametrize("text", ["", "# nothing", "hello", "[]", "version: 1\nupstreams:", "version: 2"])
def test_a_file_without_upstreams_is_refused(tmp_path, text):
    with pytest.raises(ConfigError, match="upstreams"):
        parse(text, tmp_path / "a.yaml")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.yaml: cannot be read: No such file"):
        load(tmp_path / "absent.yaml")


def test_errors_of_every_kind_and_file_come_at_once(problems, tmp_path):
    (tmp_path / "team.yaml").write_text("policies:\n  b: {deny: closed, per: persn}\n  a: {deny: closed}")
    found = problems(
        """
        region: US
        region: DE
        admin: {listen: 0.0.0.0:1}
        include: team.yaml
        policies:
          a: {deny: closed, shadow: maybe}
        """,
        upstream="timeout: 5\nplan: gold",
    )
    assert [(problem.file.stem, problem.line) for problem in found] == [
        *(("sendgate", line) for line in (5, 6, 8, 9, 12)),
        *(("team", line) for line in (2, 3)),
    ]


def test_a_pattern_includes_neither_tests_nor_hidden_files_nor_the_main_file(configure, tmp_path):
    for name in ("b", "a", "a.test", ".hidden"):
        (tmp_path / f"{name}.yaml").write_text(f"policies: {{'{name}': {{deny: closed}}}}")
    config = configure("include: ['*.yaml', a.yaml]")
    assert [policy.name for policy in config.policies] == ["a", "b"]
    assert [path.name for path in config.sources] == ["sendgate.yaml", "a.yaml", "b.yaml"]
