"""Retrying, cancelling, settling and pausing."""

import asyncio

import pytest

from gateway.admin import messages
from gateway.clock import DAY, HOUR
from tests.support.api import CAPPED, call, get, marketing, post, promote, text
from tests.support.rig import until


@pytest.fixture(autouse=True)
def patience_for_a_loaded_machine(monkeypatch):
    monkeypatch.setattr(messages, "_PATIENCE", 30_000)


async def held_back(gate, campaign="spring", user="ann"):
    await promote(gate, campaign, user)
    return (await promote(gate, campaign, user)).id


async def test_a_retry_that_observes_the_limit_is_stopped_by_it_and_later_counts(gate):
    dropped = await held_back(gate)
    again = await call(gate, "POST", f"/api/messages/{dropped}/retry")
    assert (again["status"], again["policy"]) == ("undeliverable", "cap")
    gate.advance(DAY)
    assert (await post(gate, f"/api/messages/{dropped}/retry"))["status"] == "sent"
    assert len(gate.sandbox.onesignal.deliveries) == 2
    assert (await promote(gate, "spring", "ann")).status == "undeliverable"


@pytest.mark.parametrize("campaign", ["spring", "patient"])
async def test_a_retry_can_ignore_the_limit(gate, campaign):
    retried = await post(gate, f"/api/messages/{await held_back(gate, campaign)}/retry", ignore_limits=True)
    assert (retried["status"], retried["actions"]) == ("sent", [])
    assert "retried by an operator, ignoring limits" in [step["detail"] for step in retried["timeline"]]
    assert len(gate.sandbox.onesignal.deliveries) == 2


async def test_a_deferred_message_that_is_retried_too_soon_keeps_its_time(gate):
    before = await get(gate, f"/api/messages/{await held_back(gate, 'patient')}")
    after = await post(gate, f"/api/messages/{before['id']}/retry")
    assert before["due_at"] < before["deadline"]
    assert [after[key] for key in ("status", "due_at", "deadline")] == [
        "deferred",
        before["due_at"],
        before["deadline"],
    ]
    assert after["timeline"][-1]["detail"] == "retried by an operator"


async def test_ignoring_limits_does_not_ignore_an_opt_out(rig):
    await rig.start(CAPPED.replace('/sendblue"', '/sendblue", webhook: {secret: sandbox-secret}'))
    for _ in range(2):
        dropped = await text(rig, "+14155550123", marketing("spring"))
    rig.sandbox.sendblue.settings.webhook_url = f"{rig.url}/_sendgate/webhooks/text"
    await rig.sandbox.post(rig.sandbox.sendblue.receive("+14155550123", content="STOP"))
    retried = await post(rig, f"/api/messages/{dropped.id}/retry", ignore_limits=True)
    assert (retried["status"], retried["policy"]) == ("undeliverable", "opt-out")


async def test_a_slow_retry_is_answered_before_it_ends(rig, monkeypatch):
    monkeypatch.setattr(messages, "_PATIENCE", 100)
    dropped = await held_back(await rig.start(CAPPED))
    rig.sandbox.onesignal.faults.script("hang_before")
    retried = await post(rig, f"/api/messages/{dropped}/retry", ignore_limits=True)
    assert retried["status"] in ("deferred", "sending")


async def test_retries_that_race_send_once(gate):
    path = f"/api/messages/{(await text(gate, '+14155550123', marketing('a'))).id}/retry"
    assert "sent cannot be retried" in (await post(gate, path, 409))["error"]
    path = f"/api/messages/{(await text(gate, '+14155550123', marketing('a'))).id}/retry"
    await asyncio.gather(*(gate.admin("POST", path, json={"ignore_limits": True}) for _ in range(8)))
    assert len(gate.sandbox.sendblue.deliveries) == 2


async def test_many_are_retried_and_those_that_cannot_be_are_named(gate):
    dropped = [await held_back(gate, user=user) for user in ("ann", "bob")]
    sent = (await gate.push("cy")).id
    result = await post(gate, "/api/messages/retry", ids=[*dropped, *dropped, sent, "x"], ignore_limits=True)
    assert [(each["id"], each["status"]) for each in result["messages"]] == [(id, "sent") for id in dropped]
    assert [each["id"] for each in result["refused"]] == [sent, "x"]


async def test_a_cancelled_message_is_never_sent(gate):
    one, other, kept = [await held_back(gate, "patient", user) for user in ("ann", "bob", "cy")]
    assert (await post(gate, f"/api/messages/{one}/cancel"))["status"] == "cancelled"
    result = await post(gate, "/api/messages/cancel", ids=[one, other])
    assert ([m["id"] for m in result["messages"]], [r["id"] for r in result["refused"]]) == ([other], [one])
    gate.advance(DAY + HOUR)
    await until(lambda: has_status(gate, kept, "sent"))
    assert len(gate.sandbox.onesignal.deliveries) == 4


@pytest.mark.parametrize(
    ("sent", "status", "next_one"), [(True, "sent", "undeliverable"), (False, "failed", "sent")]
)
async def test_settling_an_unknown_message_keeps_or_refunds_its_charge(gate, sent, status, next_one):
    gate.sandbox.sendblue.faults.script("error_before")
    path = f"/api/messages/{(await text(gate, '+14155550123', marketing('a'))).id}"
    assert (await get(gate, path))["actions"] == ["retry", "settle"]
    assert "`sent`" in (await post(gate, f"{path}/settle", 400))["error"]
    assert (await post(gate, f"{path}/settle", sent=sent))["status"] == status
    await post(gate, f"{path}/settle", 409, sent=sent)
    assert (await text(gate, "+14155550123", marketing("b"), "Another")).status == next_one


async def test_a_pause_rejects_sends_and_holds_the_outbox_through_a_restart(gate):
    deferred = await held_back(gate, "patient")
    assert await post(gate, "/api/upstreams/push/pause") == {"name": "push", "paused": True}
    await gate.restart()
    assert [each["health"] for each in (await get(gate, "/api/overview"))["upstreams"]] == ["paused", "ok"]
    assert (await gate.push("bob")).policy == "push/paused"
    gate.advance(DAY + HOUR)
    assert (await post(gate, f"/api/messages/{deferred}/retry"))["policy"] == "push/paused"
    await post(gate, "/api/upstreams/push/resume")
    await until(lambda: has_status(gate, deferred, "sent"))
    assert "did you mean `push`" in (await post(gate, "/api/upstreams/psh/pause", 404))["error"]


async def test_a_body_that_could_be_misread_changes_nothing(rig):
    path = f"/api/messages/{await held_back(await rig.start(CAPPED))}"
    for body in (b'{"ignore_limits": "false"}', b'{"ignore_limit": true}', b"[]", b"{", b"\xff"):
        assert "the body" in (await call(rig, "POST", f"{path}/retry", 400, data=body))["error"]
    await post(rig, "/api/messages/retry", 400, ids=["x"] * 201)
    await post(rig, f"{path}:request/retry", 404)
    assert len((await get(rig, path))["timeline"]) == 1


async def has_status(gate, message_id, status):
    return (await get(gate, f"/api/messages/{message_id}"))["status"] == status
