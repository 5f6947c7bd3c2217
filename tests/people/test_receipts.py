import asyncio
import csv
import io
import itertools
import json
from urllib.parse import urlencode

import pytest
from twilio.request_validator import RequestValidator

from gateway.journal import early_receipts
from gateway.providers import adapter_for
from gateway.providers.base import Settings
from gateway.providers.facts import Receipt
from gateway.wire import Headers, Request
from tests.support import texting
from tests.support.api import get
from tests.support.rig import until
from tests.support.texting import ANN, BOB, LINE
from tests.support.virtual import virtual

POLICIES = """
upstreams:
  sms: {provider: twilio, url: "${SANDBOX}/twilio", webhook: {secret: sandbox-secret}}
  imessage: {provider: sendblue, url: "${SANDBOX}/sendblue", webhook: {secret: sandbox-secret}}
  cio: {provider: customerio, url: "${SANDBOX}/customerio", webhook: {secret: sandbox-secret}}
  push: {provider: onesignal, url: "${SANDBOX}/onesignal", webhook: {secret: sandbox-secret}}
"""
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
ACCOUNT = "AC" + "0" * 32


async def sms(rig, to):
    path, form = f"/sms/2010-04-01/Accounts/{ACCOUNT}/Messages.json", {"To": to, "From": LINE, "Body": "Hi"}
    return await rig.request("POST", path, data=form, headers={"Authorization": "Basic QUM6dG9rZW4="})


async def imessage(rig, to):
    return await rig.request(
        "POST", "/imessage/api/send-message", json=texting.message(to), headers=texting.KEYS
    )


async def cio(rig, to):
    body = {"transactional_message_id": 1, "identifiers": {"id": "ann"}, "to": to}
    return await rig.request("POST", "/cio/v1/send/sms", json=body, headers={"Authorization": "Bearer key"})


async def push(rig, to):
    return await rig.push(include_phone_numbers=[to], target_channel="sms")


async def callback(rig, sid, status, code=""):
    """Signed by Twilio's own library."""
    form = {"MessageSid": sid, "MessageStatus": status, "AccountSid": ACCOUNT} | (
        {"ErrorCode": code} if code else {}
    )
    signature = RequestValidator("sandbox-secret").compute_signature(
        f"{rig.url}/_sendgate/webhooks/sms", form
    )
    answer = await rig.request(
        "POST", "/_sendgate/webhooks/sms", data=form, headers={"X-Twilio-Signature": signature}
    )
    assert answer.code < 300


@pytest.mark.parametrize("latency", [0, 0.3], ids=["racing", "before the answer"])
async def test_each_providers_receipts_reach_their_messages(rig_on_each_store, latency):
    rig = await rig_on_each_store.start(POLICIES)

    async def one(send, provider, code, reason, detail):
        standin, url = rig.sandbox.standins[provider], f"{rig.url}/_sendgate/webhooks/{send.__name__}"
        standin.settings.update(webhook_url=url, status_webhooks=True, undelivered={BOB: code})
        standin.faults.latency = latency
        answers = [await send(rig, to) for to in (ANN, BOB)]
        await until(lambda: standin.counters["webhooks"] == 2)
        good, bad = [await get(rig, f"/api/messages/{answer.id}") for answer in answers]
        assert (good["status"], good["receipt"], good["receipt_reason"]) == ("sent", "delivered", None)
        assert (bad["status"], bad["receipt"], bad["receipt_reason"]) == ("sent", "undelivered", reason)
        assert [(step["event"], step["detail"]) for step in bad["timeline"][-2:]] == [
            ("sent", None),
            ("undelivered", detail),
        ]

    await asyncio.gather(
        one(sms, "twilio", 30007, "filtered", "filtered (30007)"),
        one(imessage, "sendblue", 10001, "other", "other (10001)"),
        one(cio, "customerio", "bounced", "other", "other (bounced)"),
        one(push, "onesignal", "failed", "other", "other (failed)"),
    )
    assert await rig.metric("sendgate_receipts_total", receipt="delivered") == 4
    assert await rig.metric("sendgate_receipts_total", receipt="undelivered", reason="other") == 3


async def test_receipts_come_to_the_same_in_any_order_and_however_often(rig):
    await rig.start(POLICIES)
    for order in itertools.permutations(["sent", "undelivered", "delivered", "read"]):
        answer = await sms(rig, ANN)
        for status in (*order, *order):
            await callback(rig, answer.json["sid"], status, "30003" * (status == "undelivered"))
        message = await get(rig, f"/api/messages/{answer.id}")
        events = [step["event"] for step in message["timeline"][2:]]
        assert (message["receipt"], message["receipt_reason"]) == ("read", None)
        assert events == [each for each in ("undelivered", "delivered", "read") if each in events]
    counts = [len((await get(rig, "/api/messages", receipt=r))["messages"]) for r in ("read", "delivered")]
    assert counts == [24, 0]


async def test_the_log_is_filtered_and_exported_by_receipt(rig):
    await rig.start(POLICIES)
    lost, _ = await sms(rig, ANN), await sms(rig, BOB)
    await callback(rig, lost.json["sid"], "undelivered", "30005")
    assert [each["id"] for each in (await get(rig, "/api/messages", receipt="undelivered"))["messages"]] == [
        lost.id
    ]
    assert not (await get(rig, "/api/messages", receipt="undelivered", recipient=BOB))["messages"]
    assert "delivered" in (await get(rig, "/api/messages", 400, receipt="deliverd"))["error"]
    exported = await rig.admin("GET", "/api/messages.csv?receipt=undelivered")
    (row,) = csv.DictReader(io.StringIO(exported.body.decode("utf-8-sig")))
    assert (row["id"], row["receipt"], row["receipt_reason"]) == (lost.id, "undelivered", "dead_address")


async def test_a_send_to_many_is_delivered_if_it_reached_anybody(rig):
    await rig.start(POLICIES)
    url, standin = f"{rig.url}/_sendgate/webhooks/push", rig.sandbox.onesignal
    standin.settings.update(webhook_url=url, status_webhooks=True, undelivered={"no": "failed"})
    answers = [await rig.push("no-1", "yes", "no-2"), await rig.push("no-3", "no-4")]
    await until(lambda: standin.counters["webhooks"] == 5)
    assert [(await get(rig, f"/api/messages/{a.id}"))["receipt"] for a in answers] == [
        "delivered",
        "undelivered",
    ]


@virtual
async def test_receipts_for_other_messages_take_bounded_space(world, monkeypatch):
    monkeypatch.setattr(early_receipts, "SLOTS", 4)
    await world.start(texting.upstream(plan=""))
    store, written = world.gateway.store, {}
    transact = store.transact

    def watched(decide):
        def run(tx):
            result = decide(tx)
            written.update(tx.records | tx.members)
            return result

        return transact(run)

    monkeypatch.setattr(store, "transact", watched)
    upstream = world.gateway.upstreams["imessage"]
    for n in range(500):
        event = upstream.adapter.read_webhook(
            as_json({"message_handle": f"h{n}", "status": "DELIVERED", "number": ANN})
        )
        await world.gateway.webhooks.record(upstream, event)
    assert len(records := written.values()) == 4
    assert all(
        len(value) < 40 * early_receipts.IN_A_SLOT and ANN.encode() not in value for value, _ in records
    )


def as_json(body):
    return Request("POST", "", "", Headers({"Content-Type": "application/json"}), json.dumps(body).encode())


def read(provider, body, **settings):
    form = Request(
        "POST",
        "",
        "",
        Headers(FORM),
        urlencode(body).encode(),
    )
    return (
        adapter_for(provider)(Settings(**settings))
        .read_webhook(form if provider == "twilio" else as_json(body))
        .receipts
    )


@pytest.mark.parametrize(
    ("provider", "body", "state", "reason"),
    [
        ("twilio", {"MessageStatus": "sent"}, "pending", None),
        ("twilio", {"MessageStatus": "canceled"}, "pending", None),
        ("twilio", {"MessageStatus": "failed", "ErrorCode": "21610"}, "undelivered", "opted_out"),
        ("twilio", {"MessageStatus": "undelivered", "ErrorCode": "30034"}, "undelivered", "sender_blocked"),
        ("twilio", {"MessageStatus": "undelivered", "ErrorCode": "30004"}, "undelivered", "other"),
        ("sendblue", {"status": "SENT", "service": "iMessage"}, "pending", None),
        ("sendblue", {"status": "SENT", "was_downgraded": True}, "sent", None),
        ("sendblue", {"status": "ERROR", "error_code": 10002}, "pending", None),
        ("sendblue", {"status": "DECLINED", "error_key": "OPTED_OUT"}, "undelivered", "opted_out"),
        ("customerio", {"object_type": "email", "metric": "attempted"}, "pending", None),
        ("customerio", {"object_type": "email", "metric": "dropped"}, "undelivered", "dead_address"),
        ("customerio", {"object_type": "email", "metric": "opened"}, "read", None),
        ("customerio", {"object_type": "push", "metric": "sent"}, "sent", None),
        ("onesignal", {"event.kind": "message.push.sent"}, "sent", None),
        ("onesignal", {"event.kind": "message.email.bounced"}, "undelivered", "dead_address"),
    ],
)
def test_what_a_receipt_means(provider, body, state, reason):
    ids = {"MessageSid": "m", "message_handle": "m", "data": {"delivery_id": "m"}, "message.id": "m"}
    (receipt,) = read(provider, body | ids | {"event.subscription_id": "s", "event.app_id": "a"})
    assert (receipt.provider_id, receipt.state, receipt.reason) == ("m", state, reason)


def test_a_described_provider_has_receipts():
    webhook = {
        "events": "body.events",
        "message_id": "body.id",
        "delivered_when": "body.type == 'ok'",
        "undelivered_when": "body.type == 'bounce'",
        "code": "body.code",
        "reasons": {"dead_address": "body.code == `550`"},
    }
    described = {"name": "mail", "routes": {}, "webhook": webhook}
    events = [
        {"id": "a", "type": "ok"},
        {"id": "b", "type": "bounce", "code": 550},
        {"id": "c", "type": "queued"},
    ]
    assert read("generic", {"events": events}, generic=described) == [
        Receipt("a", "delivered"),
        Receipt("b", "undelivered", "dead_address", "550"),
    ]
    del webhook["message_id"]
    with pytest.raises(ValueError, match="needs `message_id`"):
        read("generic", {}, generic=described)


async def test_a_receipt_waits_for_a_message_whose_answer_was_lost(rig):
    await rig.start(texting.upstream(plan="", retry={"unknown": "verify"}))
    standin, url = rig.sandbox.sendblue, f"{rig.url}/_sendgate/webhooks/imessage"
    standin.settings.update(webhook_url=url, status_webhooks=True)
    standin.faults.update(drop_after=1, latency=0.2)
    lost = await imessage(rig, ANN)
    standin.faults.clear()

    async def once_sent():
        message = await get(rig, f"/api/messages/{lost.id}")
        return message["status"] == "sent" and message

    assert (await until(once_sent))["receipt"] == "delivered"
