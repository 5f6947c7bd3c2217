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
