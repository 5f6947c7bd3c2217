import gzip
import json
from uuid import uuid4

import pytest

from gateway.sandbox import OneSignal
from gateway.sandbox.onesignal.schedule import send_time
from gateway.sandbox.wire import iso

ANN = "/apps/app/users/by/external_id/ann"


@pytest.fixture
def onesignal(clock):
    return OneSignal(clock, subscribers=1_000)


@pytest.fixture
def send(onesignal, call):
    def send(**fields):
        target = {} if "included_segments" in fields else {"include_aliases": {"external_id": ["ann"]}}
        return call(
            onesignal, "POST /notifications", {"app_id": "app", "contents": {"en": "Hi"}} | target | fields
        )

    return send


@pytest.fixture
def create_user(onesignal, call):
    def create_user(name, *subscriptions):
        body = {"identity": {"external_id": name}, "subscriptions": subscriptions}
        return call(onesignal, "POST /apps/app/users", body).json()

    return create_user


@pytest.mark.parametrize(("plan", "rate"), [("free", 150), ("paid", 6_000)])
def test_create_and_cancel_share_one_rolling_second(onesignal, send, call, clock, plan, rate):
    onesignal.settings.plan = plan
    assert {send().status for _ in range(rate - 1)} == {200}
    assert call(onesignal, "DELETE /notifications/x?app_id=APP").status == 404
    clock.advance(0.75)
    refused = send()
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    assert send(app_id="another").status == 200
    clock.advance(0.25)
    assert send().status == 200


@pytest.mark.parametrize("field", ["idempotency_key", "external_id"])
def test_a_key_replays_for_30_days(onesignal, send, clock, field):
    key = {field: str(uuid4())}
    first = send(**key)
    clock.advance(30 * 86400 - 1)
    again = send(**key, name="another body")
    assert (again.body, again.headers["Idempotent-Replayed"]) == (first.body, "true")
    assert len(onesignal.deliveries) == 1
    clock.advance(1)
    send(**key)
    assert len(onesignal.deliveries) == 2


@pytest.mark.parametrize(
    ("sends", "disabled"),
    [
        ([(0, 1_000)], False),
        ([(0, 1_000)] * 10, True),
        ([(0.084, 1)] * 10_000, True),
        ([(0, 1_000)] * 9 + [(960, 1_000)] + [(0, 1_000)] * 8, False),
        ([(0, 1_000)] + [(105, 1_000)] * 8 + [(60, 1_000)] + [(0, 1_000)], True),
    ],
)
def test_ten_times_the_audience_in_15_minutes_disables_the_app(onesignal, send, clock, sends, disabled):
    for gap, size in sends:
        clock.advance(gap)
        onesignal.settings.segments = {"Some": size}
        assert send(included_segments=["Some"]).status == 200
    assert onesignal.app("app").disabled is disabled
    assert send().status == (403 if disabled else 200)


def test_dashboard_sends_count_and_are_listed(onesignal, send, call):
    id = onesignal.dashboard_send("app", 9_999)
    send()
    assert onesignal.app("app").disabled
    listed = call(onesignal, "GET /notifications?app_id=app&kind=0").json()["notifications"]
    assert [(each["id"], each["successful"]) for each in listed] == [(id, 9_999)]


def test_a_scheduled_message_goes_at_its_time_unless_cancelled(onesignal, send, call, clock):
    due = clock() + 60
    kept, cancelled = (send(send_after=iso(due)).json()["id"] for _ in range(2))
    assert call(onesignal, f"DELETE /notifications/{cancelled}?app_id=app").status == 200
    assert onesignal.deliveries == []
    clock.advance(90)
    assert [(each.id, each.at) for each in onesignal.deliveries] == [(kept, due)]
    assert call(onesignal, f"DELETE /notifications/{kept}?app_id=app").status == 400


@pytest.mark.parametrize(
    "spelling",
    [
        "2015-09-24T21:00:00Z",
        "2015-09-24T21:00:00",
        "2015-09-24 14:00:00 GMT-0700",
        "Thu Sep 24 2015 14:00:00 GMT-0700 (PDT)",
        "September 24th 2015, 2:00:00 pm UTC-07:00",
        "Sept 24 2015 14:00:00 GMT-0700",
    ],
)
def test_send_after_has_many_spellings(spelling):
    assert iso(send_time(spelling)) == "2015-09-24T21:00:00.000Z"


def test_an_alias_reaches_its_subscribed_subscriptions_on_the_channel(onesignal, send, create_user):
    phones = [
        {"type": "iOSPush", "token": f"t{n}", "notification_types": code} for n, code in enumerate([1, 1, -2])
    ]
    create_user("ann", *phones, {"type": "Email", "token": "ann@example.com", "enabled": False})
    assert send().json()["errors"] == {"invalid_aliases": {"external_id": ["ann"]}}
    assert send(target_channel="email").json()["id"] == ""
    assert send(target_channel="email", include_unsubscribed=True).json()["id"]
    assert [(each.channel, each.count) for each in onesignal.deliveries] == [("push", 2), ("email", 1)]


def test_a_21st_subscription_evicts_the_oldest_but_spares_three_emails(onesignal, create_user):
    emails = [{"type": "Email", "token": f"{n}@example.com", "last_active": 1} for n in range(3)]
    phones = [{"type": "AndroidPush", "token": f"t{n}", "last_active": 100 - n} for n in range(18)]
    kept = {each["token"] for each in create_user("ann", *emails, *phones)["subscriptions"]}
    assert {each["token"] for each in emails + phones} - kept == {"t16"}
    assert list(onesignal.app("app").directory.by_token("push", "t16").owner.identity) == ["onesignal_id"]


def test_subscribers_can_follow_the_subscriptions_made(onesignal, create_user, call):
    onesignal.settings.subscribers = None
    user = create_user(
        "ann", {"type": "SMS", "token": "+14155550123"}, {"type": "Email", "token": "a@example.com"}
    )
    counts = [onesignal.app("app").subscribers]
    id = user["subscriptions"][0]["id"]
    call(onesignal, f"PATCH /apps/app/subscriptions/{id}", {"subscription": {"enabled": False}})
    counts.append(onesignal.app("app").subscribers)
    call(onesignal, f"DELETE {ANN}")
    assert [*counts, onesignal.app("app").subscribers] == [2, 1, 0]


def test_a_user_takes_one_write_a_second_of_at_most_100_properties(onesignal, create_user, call, clock):
    create_user("ann")

    def tag(count):
        return call(
            onesignal, f"PATCH {ANN}", {"properties": {"tags": dict.fromkeys(range(count), "x")}}
        ).status

    assert [tag(100), tag(1)] == [202, 429]
    clock.advance(1)
    assert tag(101) == 400


def test_views_share_one_request_a_second(onesignal, call):
    assert [call(onesignal, f"GET {path}").status for path in ("/notifications?app_id=app", ANN)] == [
        200,
        429,
    ]


def test_events_are_deduplicated_one_by_one_and_limited_in_size(onesignal, call):
    def post(*events):
        return call(onesignal, "POST /apps/app/custom_events", {"events": events}).status

    first, second = (
        {"name": "paid", "external_id": "ann", "idempotency_key": str(uuid4())} for _ in range(2)
    )
    assert [post(first), post(first, second), len(onesignal.events)] == [200, 200, 2]
    event = {"name": "paid", "external_id": "ann", "note": ""}
    event["note"] = "x" * (2_024 - len(json.dumps(event, separators=(",", ":"))))
    assert [post(event), post(event | {"name": "paid!"}), post(*[event] * 600)] == [200, 400, 413]


@pytest.mark.parametrize("target", ["//notifications/", "/api/v1/notifications?c=push", "/%6Eotifications"])
def test_other_spellings_of_a_send_are_delivered(onesignal, target):
    body = gzip.compress(b'{"app_id": "app", "email_to": ["ann@example.com"]}')
    onesignal.handle("POST", target, {"authorization": "Basic k", "content-encoding": "gzip"}, body)
    assert [each.recipients for each in onesignal.deliveries] == [("ann@example.com",)]


def test_a_schedule_in_the_past_is_refused(onesignal, send, clock):
    refused = send(send_after=iso(clock() - 60))
    assert (refused.status, len(onesignal.deliveries)) == (400, 0)


def test_app_ids_sends_in_each_app(onesignal, send):
    send(app_id=None, app_ids=["a", "b"])
    assert [each.account for each in onesignal.deliveries] == ["a", "b"]


def test_an_unsubscribe_by_token_stops_email_to_that_address(onesignal, call):
    email = {"app_id": "app", "email_to": ["ann@example.com"], "template_id": "t"}
    sent = call(onesignal, "POST /notifications", email).json()["id"]
    assert (
        call(onesignal, f"POST /apps/app/notifications/{sent}/unsubscribe?token=ann@example.com").status
        == 202
    )
    assert call(onesignal, "POST /notifications", email).json()["id"] == ""
