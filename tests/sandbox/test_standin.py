import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.sandbox import CustomerIO, Email, Faults, OneSignal, Sendblue, Twilio
from gateway.sandbox.memory import Record

PERSON = {"transactional_message_id": 1, "identifiers": {"id": 1}, "to": "a@example.com"}
EMAIL = {"from": "a@example.com", "to": "b@example.com", "subject": "Hi"}
GOOD = [
    (OneSignal, "POST /notifications", {"app_id": "a", "include_aliases": {"external_id": ["x"]}}),
    (OneSignal, "POST /notifications", {"app_id": "a", "included_segments": ["All"]}),
    (OneSignal, "POST /apps/a/users", {"identity": {"external_id": "x"}}),
    (OneSignal, "POST /apps/a/custom_events", {"events": [{"name": "n", "external_id": "x"}]}),
    (Sendblue, "POST /api/send-message", {"number": "4155550123", "content": "Hi"}),
    (Sendblue, "POST /api/send-group-message", {"numbers": ["4155550123"], "content": "Hi"}),
    (CustomerIO, "POST /v1/send/email", PERSON),
    (CustomerIO, "POST /v1/campaigns/1/triggers", {"ids": [1]}),
    (CustomerIO, "POST /api/v2/batch", {"batch": []}),
    (Email, "POST /emails", EMAIL),
]
EXTRA = [
    "send_after",
    "send_at",
    "contents",
    "subscriptions",
    "properties",
    "from_number",
    "cc",
    "type",
    "tags",
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(EXTRA), inner, max_size=2),
    max_leaves=4,
)


@pytest.mark.parametrize(("kind", "route", "good"), GOOD)
def test_a_field_of_any_type_gets_an_answer_and_a_refusal_delivers_nothing(kind, route, good, call):
    assert call(kind(), route, good).status < 300

    @settings(derandomize=True, max_examples=60, deadline=None, database=None)
    @given(st.sampled_from([*good, *EXTRA]), VALUES)
    def check(name, value):
        standin = kind()
        status = call(standin, route, good | {name: value}).status
        assert status < 300 or (status < 500 and not standin.deliveries)

    check()


@pytest.mark.parametrize(
    ("kind", "route", "status"),
    [
        (OneSignal, "POST /notifications", 403),
        (Sendblue, "POST /api/send-message", 401),
        (CustomerIO, "POST /v1/send/email", 401),
        (CustomerIO, "POST /api/v1/events", 401),
        (Twilio, "POST /2010-04-01/Accounts/AC1/Messages.json", 401),
        (Email, "POST /emails", 401),
    ],
)
def test_a_missing_or_wrong_credential_is_refused(kind, route, status, call):
    assert kind().handle(*route.split(), {}, b"{}").status == status
    assert call(kind(api_key="right"), route, {}).status in (401, 403)


@pytest.mark.parametrize("body", [b"", b"[]", b"{", b'{"a":' + b"[" * 500 + b"]" * 500 + b"}"])
def test_an_unreadable_body_is_refused(body):
    response = OneSignal().handle("POST", "/notifications", {"Authorization": "Key k"}, body)
    assert (response.status, json.loads(response.body)["errors"][0][:8]) == (400, "The body")


@pytest.mark.parametrize(("bound", "value"), [("MAX_ITEMS", 10), ("MAX_BYTES", 1_000)])
def test_records_are_bounded_and_counters_are_not(call, monkeypatch, bound, value):
    monkeypatch.setattr(Record, bound, value)
    email = Email(plan="unlimited")
    ids = [call(email, "POST /emails", EMAIL).json()["id"] for _ in range(100)]
    assert max(len(email.deliveries), len(email.requests)) < 20
    assert (email.deliveries[-1].id, email.counters["delivered"], email.statuses) == (
        ids[-1],
        100,
        {200: 100},
    )


def test_faults_follow_their_shares_and_their_seed():
    def draws(seed):
        faults = Faults(error_before=0.1, drop_after=0.2, seed=seed)
        return [faults.draw() for _ in range(5_000)]

    assert draws(1) == draws(1) != draws(2)
    assert [draws(1).count(fault) for fault in ("error_before", "drop_after")] == pytest.approx(
        [500, 1_000], rel=0.15
    )
