import hashlib
import hmac

import pytest

from gateway.sandbox import CustomerIO

PUSH = {"transactional_message_id": 1, "identifiers": {"id": 7}}


@pytest.fixture
def customerio(clock):
    return CustomerIO(clock)


def test_sends_are_limited_to_100_a_second_and_never_deduplicated(customerio, call):
    assert [call(customerio, "POST /v1/send/push", PUSH).status for _ in range(101)] == [200] * 100 + [429]
    assert customerio.counters["delivered"] == 100


def test_a_message_can_be_viewed(customerio, call, clock):
    id = call(customerio, "POST /v1/send/sms", PUSH).json()["delivery_id"]
    assert call(customerio, f"GET /v1/messages/{id}").json()["message"]["metrics"]["sent"] == clock()


def test_an_email_has_at_most_15_recipients(customerio, call):
    email = PUSH | {"to": ", ".join(f'"Lee, {n}" <{n}@example.com>' for n in range(15))}
    assert call(customerio, "POST /v1/send/email", email).status == 200
    assert (
        "15"
        in call(customerio, "POST /v1/send/email", email | {"cc": "x@example.com"}).json()["meta"]["error"]
    )


def test_both_broadcast_paths_share_one_trigger_in_ten_seconds(customerio, call, clock):
    id = call(customerio, "POST /v1/campaigns/3/triggers", {"ids": [1, 2]}).json()["id"]
    assert call(customerio, "POST /v1/api/campaigns/3/triggers", {}).json()["errors"][0]["status"] == "429"
    clock.advance(10)
    call(customerio, "POST /v1/api/campaigns/3/triggers", {})
    assert [each.count for each in customerio.deliveries] == [2, 1_000]
    assert call(customerio, f"GET /v1/campaigns/3/triggers/{id}").json()["processed"]


def test_a_batch_keeps_its_good_operations(customerio, call):
    event = {"type": "person", "action": "event", "identifiers": {"id": 7}, "name": "paid"}
    response = call(customerio, "POST /api/v2/batch", {"batch": [event, event | {"id": "not a ULID"}]})
    assert (response.status, response.json()["errors"][0]["batch_index"], len(customerio.events)) == (
        207,
        1,
        1,
    )


def test_an_unsubscribe_is_signed_and_remembered(customerio, call):
    webhook = customerio.report("7")
    signed = f"v0:{webhook.headers['X-CIO-Timestamp']}:".encode() + webhook.body
    assert (
        webhook.headers["X-CIO-Signature"] == hmac.new(b"sandbox-secret", signed, hashlib.sha256).hexdigest()
    )
    call(customerio, "POST /v1/send/push", PUSH | {"send_to_unsubscribed": False})
    assert customerio.deliveries == []


def test_a_scheduled_broadcast_can_be_cancelled_until_it_goes(customerio, call, clock):
    customerio.settings.plan = "unlimited"
    path, body = "/v1/campaigns/3/triggers", {"ids": [1], "scheduled_at": int(clock()) + 60}
    first, second = (call(customerio, f"POST {path}", body).json()["id"] for _ in range(2))
    assert call(customerio, f"POST {path}/{first}/cancel").json()["trigger"]["cancelled_at"]
    clock.advance(400)
    assert [each.id for each in customerio.deliveries] == [str(second)]
    assert call(customerio, f"POST {path}/{second}/cancel").status == 409
    assert call(customerio, f"POST {path}", body).status == 422


def test_a_newsletter_goes_once_and_at_its_latest_schedule(customerio, call, clock):
    def schedule(at):
        return call(customerio, "POST /v1/newsletters/1/schedule", {"scheduled_at": at, "timezone": "UTC"})

    now = int(clock())
    call(customerio, "POST /v1/newsletters", {"name": "May", "type": "email"})
    assert [schedule(at).status for at in (0, now - 1, now + 10, 0, now + 20)] == [400, 422, 200, 200, 200]
    clock.advance(30)
    assert [each.at for each in customerio.deliveries] == [now + 20]
    assert call(customerio, "POST /v1/newsletters/1/send").status == 400


def test_pipelines_admits_to_a_wrong_key_only_in_strict_mode(customerio, call):
    event = {"userId": "7", "event": "paid"}
    assert call(customerio, "POST /v1/track", event).status == 200
    assert call(customerio, "POST /v1/track", event, **{"X-Strict-Mode": "1"}).status == 401
    assert not customerio.events


def test_an_opt_out_is_from_one_sender(customerio, call):
    call(customerio, "PUT /v1/customers/7/optouts", {"optouts": [{"from": "+15555550111", "optout": True}]})
    for line in ("+15555550111", "+15555550112"):
        call(customerio, "POST /v1/send/sms", PUSH | {"from": line})
    assert [each.line for each in customerio.deliveries] == ["+15555550112"]
