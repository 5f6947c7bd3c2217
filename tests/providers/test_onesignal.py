import json
from uuid import UUID

import pytest

from gateway.clock import DAY, HOUR
from gateway.providers.base import Outcome, Settings, Unsent
from gateway.providers.onesignal import OneSignal
from gateway.wire import Headers, Response, Unreadable, json_response
from tests.providers.samples import APP, CONTACT, KEY, NOW, request

adapter = OneSignal(Settings())
ALICE = {"include_aliases": {"external_id": ["alice"]}}
USER = f"/apps/{APP}/users/by/external_id/a%2Fb"


def send(**fields):
    return adapter.read(request("/notifications", {"app_id": APP} | fields))


def events(*listed):
    content = json.dumps({"events": listed}, separators=(",", ":")).encode()
    return adapter.read(request(f"/apps/{APP}/custom_events", content))


def event_of(size):
    return {"name": "n", "pad": "x" * (size - len('{"name":"n","pad":""}'))}


@pytest.mark.parametrize(
    ("targeting", "recipients", "are_users", "channel"),
    [
        (
            {"include_aliases": {"external_id": ["a", "a", 7]}},
            ["external_id:a", "external_id:7"],
            True,
            "push",
        ),
        ({"include_aliases": {"crm": "A"}, "target_channel": "SMS"}, ["crm:A"], True, "sms"),
        ({"include_external_user_ids": ["a"], "email_subject": "s"}, ["external_id:a"], True, "email"),
        ({"include_player_ids": [KEY.upper(), KEY.replace("-", "")]}, [f"subscription:{KEY}"], False, "push"),
        ({"email_to": ["A@B.example"]}, ["a@b.example"], False, "email"),
        ({"include_phone_numbers": ["415.555.0123"]}, [CONTACT], False, "sms"),
        ({"include_ios_tokens": ["T"], "included_segments": []}, ["token:T"], False, "push"),
    ],
)
def test_each_way_of_naming_recipients_is_read(targeting, recipients, are_users, channel):
    call = send(**targeting)
    assert (call.recipients, call.channel, call.trimmable) == (recipients, channel, True)
    assert call.users == set(recipients if are_users else ())


def test_a_mixed_request_counts_both_ways_and_is_never_trimmed():
    call = send(**ALICE, included_segments=["B", "A"])
    assert (call.recipients, call.trimmable) == (["external_id:alice"], False)
    assert (
        call.audience == send(included_segments=["A", "B"]).audience != send(included_segments=["A"]).audience
    )


def test_unfamiliar_targeting_could_be_anyone():
    assert send(include_novelty=["x"]).audience


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"include_aliases": {"external_id": []}}, "empty"),
        ({"include_subscription_ids": ["x"] * 20_001}, "at most 20000"),
        (ALICE | {"app_id": None}, "app_id is required"),
    ],
)
def test_a_send_that_cannot_be_counted_is_refused(fields, reason):
    with pytest.raises(Unreadable, match=reason):
        send(**fields)


def test_the_app_is_the_same_however_it_is_given():
    assert send(**ALICE, app_id=APP.upper()).account == APP
    assert adapter.read(request(f"/api/v1/notifications?c=push&app_id={APP}", ALICE)).account == APP
    with pytest.raises(Unreadable, match="twice"):
        adapter.read(request(f"/notifications?app_id={KEY}", ALICE | {"app_id": APP}))


def test_an_email_has_copies_a_time_and_may_reach_the_unsubscribed():
    call = send(
        email_to=["a@b.example"],
        email_bcc=["x@b.example"],
        include_unsubscribed=True,
        send_after="1970-01-02",
    )
    assert (call.copies, call.reaches_opted_out, call.send_at) == (2, True, DAY)


@pytest.mark.parametrize("given", [{}, {"idempotency_key": None}, {"idempotency_key": ""}])
def test_a_send_without_a_key_gets_one(given):
    call = send(**ALICE, **given)
    assert (adapter.read(adapter.with_key(call, KEY)).key, call.dedupes_for) == (KEY, 30 * DAY)


@pytest.mark.parametrize("name", ["idempotency_key", "external_id"])
def test_the_callers_own_key_is_left_alone(name):
    call = send(**ALICE, **{name: APP})
    assert (call.key, adapter.with_key(call, KEY)) == (APP, call.request)


def test_trimming_leaves_no_empty_list_and_can_drop_the_key():
    call = send(
        include_aliases={"external_id": ["a", "b"], "crm": ["c"]}, email_to=["x@y.example"], external_id=KEY
    )
    rest = adapter.with_recipients(call, {"external_id:b"}, keep_key=False)
    assert json.loads(rest.body) == {"app_id": APP, "include_aliases": {"external_id": ["b"]}}
    assert adapter.read(adapter.with_recipients(call, {"crm:c"}, keep_key=True)).key == KEY


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (b'{"id": "m", "errors": {"invalid_aliases": {"external_id": ["alice"]}}}', Outcome.SENT),
        (b'{"id": "", "errors": ["All included players are not subscribed"]}', Outcome.NOT_SENT),
        (b'{"errors": {}}', Outcome.NOT_SENT),
        (b"<html>", Outcome.UNKNOWN),
    ],
)
def test_only_an_id_proves_a_send(answer, outcome):
    reply = adapter.judge(send(**ALICE), Response(200, Headers(), answer))
    assert (reply.outcome, reply.facts) == (outcome, ())


def test_a_live_activity_update_is_a_send_that_cannot_be_repeated():
    call = adapter.read(request(f"/apps/{APP}/live_activities/game/notifications", {"event": "update"}))
    assert (call.operation, call.audience, call.dedupes_for) == ("send", "activity:game", 0)
    assert adapter.with_key(call, KEY) == call.request


def test_each_event_gets_a_key_of_its_own():
    call = events(
        {"name": "a"}, {"name": "b", "idempotency_key": APP}, {"name": "a", "idempotency_key": None}
    )
    keyed = adapter.with_key(call, KEY)
    first, own, last = (each["idempotency_key"] for each in json.loads(keyed.body)["events"])
    assert (own, UUID(first).version, UUID(last).version) == (APP, 4, 4)
    assert first != last
    assert (call.key, call.dedupes_for) == ("", 4 * HOUR)
    assert adapter.read(keyed).key


def test_a_key_never_takes_an_event_past_its_size_limit():
    assert adapter.read(adapter.with_key(events(event_of(2024 - 57)), KEY)).key
    call = events(event_of(2024 - 56))
    assert (call.dedupes_for, adapter.with_key(call, KEY)) == (0, call.request)
    with pytest.raises(Unreadable, match=r"events\[1\] is 2025 bytes"):
        events(event_of(2024), event_of(2025))


def test_keys_never_take_a_body_past_its_size_limit():
    call = events(*[event_of(1900)] * 520)
    assert call.dedupes_for == 0
    assert len(adapter.with_key(call, KEY).body) <= 10**6
    with pytest.raises(Unreadable) as refusal:
        events(*[event_of(1900)] * 560)
    assert refusal.value.status == 413


def test_events_are_sent_unless_every_one_failed():
    answer = json_response(202, {"errors": [{"event_id": "1"}]})
    assert adapter.judge(events({"name": "a"}), answer).outcome is Outcome.NOT_SENT
    assert adapter.judge(events({"name": "a"}, {"name": "b"}), answer).outcome is Outcome.SENT


def test_a_user_write_is_about_one_user_and_repeatable_without_deltas():
    call = adapter.read(request(USER, {"properties": {}}, "PATCH"))
    assert (call.operation, call.recipients, call.dedupes_for) == ("user", ["external_id:a/b"], DAY)
    assert adapter.read(request(USER, {"deltas": {"session_count": 1}}, "PATCH")).dedupes_for == 0


def test_a_user_write_may_update_100_properties():
    tags = dict.fromkeys(map(str, range(100)), "v")
    adapter.read(request(USER, {"properties": {"tags": tags}}, "PATCH"))
    with pytest.raises(Unreadable, match="101 properties"):
        adapter.read(request(USER, {"properties": {"tags": tags, "language": "en"}}, "PATCH"))


def test_a_429_holds_back_only_calls_on_the_same_limit():
    cancel = adapter.read(request(f"/notifications/{KEY}?app_id={APP}", method="DELETE"))
    apart = [
        send(**ALICE),
        send(**ALICE, app_id=KEY),
        events({"name": "a"}),
        adapter.read(request(USER, method="GET")),
        adapter.read(request(USER, method="DELETE")),
        adapter.read(request(f"/apps/{APP}/users", {"identity": {"external_id": "b"}})),
    ]
    assert cancel.buckets == apart[0].buckets
    assert all(one is other or one.buckets[0] not in other.buckets for one in apart for other in apart)


@pytest.mark.parametrize(("enabled", "expected"), [(True, [CONTACT]), (False, [])])
def test_enabling_an_sms_subscription_needs_consent(enabled, expected):
    path = f"/apps/{APP}/subscriptions_by_token/SMS/%2B14155550123"
    assert (
        adapter.read(request(path, {"subscription": {"enabled": enabled}}, "PATCH")).needs_consent == expected
    )


@pytest.mark.parametrize(("status", "answer"), [("cancelled", 200), ("sending", 400)])
def test_a_cancel_succeeds_only_if_the_message_was_stopped(status, answer):
    call = adapter.read(request(f"/notifications/{KEY.upper()}?app_id={APP}", method="DELETE"))
    assert (call.operation, call.reference) == ("cancel", KEY)
    assert adapter.viewed(call, Unsent(KEY, status, NOW, [], "")).status == answer
