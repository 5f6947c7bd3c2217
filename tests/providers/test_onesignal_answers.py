"""OneSignal's answers and events may hold anything, and must never break the call they belong to."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.providers.base import Outcome, Settings
from gateway.providers.facts import Subscription, UserSeen
from gateway.providers.onesignal import OneSignal
from gateway.wire import Headers, Request, Unreadable, json_response

ADAPTER = OneSignal(Settings())
REPORTS = ADAPTER.reports("app", "key", "")
NAMES = (
    *("identity", "external_id", "onesignal_id", "subscription", "subscriptions", "id", "type", "token"),
    *(
        "enabled",
        "notification_types",
        "device_type",
        "last_active",
        "notifications",
        "send_after",
        "successful",
    ),
)
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**62), 2**62) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(NAMES), inner, max_size=4),
    max_leaves=10,
)


def request(method, path, body):
    return Request(method, path, "", Headers(), json.dumps(body).encode())


def facts(method, path, body, answer):
    reply = ADAPTER.judge(ADAPTER.read(request(method, path, body)), json_response(202, answer))
    assert reply.outcome is Outcome.SENT
    return reply.facts


@settings(max_examples=100, derandomize=True, deadline=None)
@given(DOCUMENTS)
def test_a_strange_answer_teaches_only_what_can_be_stored(answer):
    for method, path in (("POST", "/apps/a/users"), ("GET", "/apps/a/users/by/x/y"), ("PUT", "/players/1")):
        for fact in facts(method, path, {}, answer):
            assert fact.aliases or fact.subscriptions
            assert all(each.names for each in fact.subscriptions)
    page = REPORTS.history(json_response(200, {"notifications": [answer]}))
    assert all(report.id and report.delivered >= 0 for report in page.reports)


def test_an_accepted_write_with_an_empty_answer_is_learned_from_its_request():
    body = {"identity": {"external_id": "ann"}, "subscriptions": [{"type": "SMS", "token": "415-555-0123"}]}
    assert facts("POST", "/apps/a/users", body, {}) == [
        UserSeen({"external_id": "ann"}, (Subscription(address="+14155550123", kind="sms"),))
    ]


def test_a_legacy_device_is_a_subscription():
    body = {"app_id": "a", "device_type": 11, "identifier": "Ann@example.com", "external_user_id": "ann"}
    assert facts("POST", "/players", body, {"id": "7"}) == [
        UserSeen({"external_id": "ann"}, (Subscription("subscription:7", "ann@example.com", "email"),))
    ]


def test_an_event_that_says_nothing_of_a_subscription_is_accepted():
    assert not ADAPTER.read_webhook(request("POST", "", {"event.kind": "message.push.clicked"})).facts


@pytest.mark.parametrize(
    ("body", "missing"),
    [
        ({"kind": "message.push.unsubscribed"}, "event.kind"),
        ({"event.kind": "message.push.unsubscribed", "event.app_id": "a"}, "event.subscription_id"),
        ({"event.kind": "message.push.unsubscribed", "event.subscription_id": "s"}, "event.app_id"),
    ],
)
def test_an_event_from_another_template_is_refused_with_the_field_it_lacks(body, missing):
    with pytest.raises(Unreadable, match=f"^{missing} is missing"):
        ADAPTER.read_webhook(request("POST", "", body))
