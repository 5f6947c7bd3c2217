import pytest


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("a-${SET}", "a-x"),
        ("${EMPTY:-b}", "b"),
        ("${UNSET:-}", ""),
        ("$${SET}", "${SET}"),
        ("pa$$word", "pa$$word"),
    ],
)
def test_variables_expand_as_in_a_shell(configure, written, value):
    assert configure(f"admin:\n  token: {written}", environ={"SET": "x", "EMPTY": ""}).admin.token == value


def test_a_variable_can_be_a_number_or_a_truth(policy):
    cap = policy("{rate: {max: '${MAX}', window: 1s}, shadow: '${DRY:-true}'}", environ={"MAX": "40\n"})
    assert (cap.rule.max, cap.shadow) == (40, True)


def test_a_variables_content_is_never_yaml_or_another_variable(configure):
    content = "x}\nlisten: ${OTHER} # y"
    assert configure("admin: {token: '${T}'}", environ={"T": content}).admin.token == content


def test_an_unset_variable_is_named_and_causes_no_other_error(problems):
    (problem,) = problems(upstream="webhook:\n  secret: ${HOOK}")
    assert problem.line == 6
    assert "HOOK is not set" in problem.message


def test_offline_tools_need_no_secrets_or_certificates(configure):
    config = configure(
        "store: {url: '${STORE}'}\ntls: {cert: '${CERT}', key: absent.pem}\nlisten: ${HOST}:80",
        upstream="url: ${URL}\napi_key: ${KEY}\ntimeout: ${TIMEOUT}",
        offline=True,
    )
    upstream = config.upstreams["push"]
    assert (upstream.url, upstream.api_key, upstream.timeout) == (
        "https://unset.invalid",
        "unset-KEY",
        100_000,
    )


def test_not_even_offline_is_a_limit_made_up(problems):
    (problem,) = problems("policies: {a: {rate: {max: '${MAX}', window: 1s}}}", offline=True)
    assert "MAX is not set" in problem.message


@pytest.mark.parametrize(
    "text",
    [
        "admin: {token: [hunter2]}",
        "admin: {token: abc,hunter2}",
        "admin: {token:hunter2}",
        "admin:\n  token: *hunter2",
        "admin:\n  token: !hunter2 x",
        "admin:\n  token: hunter2${",
        "admin:\n  token: 'hunter2",
        "store: {url: 'reddis://:hunter2@host'}",
        "store: redis://:hunter2@host",
        "drain: ${SECRET}",
        "include: ${SECRET}",
        "store: {durability: '${SECRET}'}",
        "policies: {a: {deny: closed, per: '${SECRET}'}}",
    ],
)
def test_no_error_quotes_a_secret(problems, text):
    assert "hunter2" not in str(problems(text, environ={"SECRET": "hunter2"}))
