"""The shipped description of an email API, through a gateway to the API's stand-in."""

import asyncio
import hmac
import json
from base64 import b64encode

import pytest

from gateway.clock import DAY, SECOND
from tests.providers.samples import EMAIL_EXAMPLE
from tests.support.rig import until

ANN, BOB = "ann@example.com", "bob@example.com"
AUTH = {"Authorization": "Bearer key"}
MARKETING = {"Sendgate-Class": "marketing"}
SECRET = b"a webhook secret"


@pytest.fixture
async def mail(rig):
    secret = f"whsec_{b64encode(SECRET).decode()}"
    rig.environ |= {"EMAIL_API_URL": f"{rig.sandbox.url}/email", "EMAIL_WEBHOOK_SECRET": secret}
    await rig.start(EMAIL_EXAMPLE.read_text())
    return rig.sandbox.email


async def send(rig, *to, headers=None, **fields):
    body = {"from": "Shop <shop@example.com>", "to": to, "subject": "Hi", **fields}
    return await rig.request("POST", "/email/emails", json=body, headers=AUTH | (headers or {}))


async def test_a_burst_is_paced_to_the_apis_rate(rig, mail):
    answers = await asyncio.gather(*(send(rig, f"{n}@example.com") for n in range(5)))
    assert {each.json["id"] for each in answers} == {each.id for each in mail.deliveries}
    assert (len(mail.deliveries), mail.counters["limited"]) == (5, 0)


@pytest.mark.parametrize("headers", [{}, {"Idempotency-Key": "order-7"}])
async def test_a_send_whose_answer_was_lost_is_repeated_under_its_key(rig, mail, headers):
    mail.faults.script("drop_after")
    answer = await send(rig, ANN, headers=headers)
    (delivery,) = mail.deliveries
    assert (answer.status, answer.attempts, answer.json["id"]) == ("sent", 2, delivery.id)
    assert delivery.key == headers.get("Idempotency-Key", delivery.key)


async def test_those_over_the_cap_are_trimmed_and_sent_later_under_a_key_of_their_own(rig, mail):
    await send(rig, ANN, headers=MARKETING)
    answer = await send(rig, f"Ann <{ANN.upper()}>", BOB, headers=MARKETING | {"Idempotency-Key": "sale"})
    assert (answer.status, answer.headers["Sendgate-Trimmed"]) == ("sent", "1")
    rig.advance(DAY + SECOND)
    await until(lambda: len(mail.deliveries) == 3)
    _, now, later = mail.deliveries
    assert (now.recipients, later.recipients) == ((BOB,), (f"Ann <{ANN.upper()}>",))
    assert now.key == "sale" != later.key is not None


async def test_a_deferred_id_can_be_viewed_before_and_after_it_is_sent(rig, mail):
    await send(rig, ANN, headers=MARKETING)
    answer = await send(rig, BOB, cc=[ANN], headers=MARKETING)
    assert (answer.code, answer.status) == (200, "deferred")

    async def is_at(event):
        view = await rig.request("GET", f"/email/emails/{answer.json['id']}", headers=AUTH)
        return view.json["last_event"] == event

    assert await is_at("deferred")
    rig.advance(DAY + SECOND)
    await until(lambda: is_at("delivered"))
    assert mail.deliveries[1].recipients == (BOB, ANN)


async def test_a_signed_complaint_opts_out_and_the_refusal_has_the_apis_shape(rig, mail):
    body = json.dumps({"type": "email.complained", "data": {"to": [ANN]}}).encode()
    for secret, code, status in ((b"a guess", 401, "sent"), (SECRET, 200, "rejected")):
        signature = b64encode(hmac.digest(secret, b"e1.7." + body, "sha256")).decode()
        headers = {"webhook-id": "e1", "webhook-timestamp": "7", "webhook-signature": f"v1,{signature}"}
        assert (
            await rig.request("POST", "/_sendgate/webhooks/email", data=body, headers=headers)
        ).code == code
        answer = await send(rig, ANN)
        assert answer.status == status
    assert (answer.json["statusCode"], answer.json["name"]) == (403, "sendgate_error")
