"""One source's trouble stays its own."""

import asyncio
import json

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.core import Gateway
from gateway.delivery.outbox import worker
from gateway.providers.credentials import basic
from gateway.providers.customerio.ids import bare
from gateway.shares import Shared
from tests.providers.samples import ACCOUNT, SAMPLES
from tests.support import texting
from tests.support.calls import APP, AUTH, push_request
from tests.support.files import file
from tests.support.rig import until
from tests.support.texting import ANN, BOB, KEYS, contact
from tests.support.virtual import virtual

DAILY = "daily: {quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 48h}}"
CLIENTS = "clients: {loop: {token: loop}, calm: {token: calm}}"
LOOP, CALM = ({"Sendgate-Token": name} for name in ("loop", "calm"))
BOTH = f"""
    upstreams:
      push: {{provider: onesignal}}
      imessage: {{provider: sendblue}}
    policies: {{{DAILY.replace("48h", "1441m")}}}
"""


@pytest.mark.parametrize("sources", [1, 2, 5])
def test_however_greedy_the_others_each_source_has_its_share(sources):
    shared, taken = Shared(), []
    for source in range(sources):
        taken.append(0)
        while shared.take(source, 200, sources):
            taken[-1] += 1
    assert (sum(taken), min(taken)) == (200, 200 if sources == 1 else 50 // sources)


@virtual
async def test_a_dropped_loop_is_refused_once_it_has_had_as_many_places_as_the_outbox(world):
    policy = "daily: {quota: {max: 1, count: requests, window: 30d}, on_limit: drop}"
    await world.start(file(policy, top=f"{CLIENTS}\noutbox: {{size: 5, retention: 1d}}"))
    answers = [await world.push(f"user-{n}", headers=LOOP) for n in range(9)]
    assert [answer.status for answer in answers] == ["sent"] + ["undeliverable"] * 5 + ["rejected"] * 3
    assert (answers[-1].code, answers[-1].policy) == (429, "daily")
    assert (await world.push("a", headers=CALM)).status == "undeliverable"
    await world.sleep(DAY + HOUR)
    assert (await world.push("a", headers=LOOP)).status == "undeliverable"


@virtual
async def test_what_cannot_leave_in_time_takes_no_place_from_others(world):
    await world.start(file(DAILY, top="outbox: {size: 10}"))
    answers = [await world.push("a", text=str(n)) for n in range(30)]
    assert [answer.status for answer in answers] == ["sent"] + ["deferred"] * 3 + ["rejected"] * 26
    assert (answers[-1].code, answers[-1].policy) == (429, "daily")
    assert [(await world.push(user)).status for user in "bcdefgh" * 2] == ["sent"] * 7 + ["deferred"] * 7
    await world.sleep(DAY + SECOND)
    assert (await world.push("a")).status == "deferred"


@virtual
async def test_a_loop_cannot_fill_the_outbox_with_trimmed_recipients(world):
    await world.start(file(DAILY, top="outbox: {size: 10}"))
    assert {(await world.push("a", str(n))).status for n in range(30)} == {"sent"}
    assert sum(message.status == "deferred" for message in world.ends) == 3


@virtual
async def test_a_client_leaves_room_in_the_outbox_for_the_others(world):
    night = "night: {quiet_hours: {from: '00:00', to: '23:00'}, on_limit: {defer: 1d}}"
    await world.start(file(night, top=f"outbox: {{size: 16}}\n{CLIENTS}"))
    assert [(await world.push(str(n), headers=LOOP)).code for n in range(20)] == [200] * 14 + [503] * 6
    assert [(await world.push("a", headers=CALM)).code for _ in range(3)] == [200, 200, 503]


@virtual
async def test_a_provider_that_hangs_takes_only_its_own_outbox_slots(world, monkeypatch):
    monkeypatch.setattr(worker, "SLOTS", 40)
    await world.start(BOTH)
    world.sendblue.settings.plan = "unlimited"
    for n in [*range(100)] * 2:
        await texting.text(world, contact(n))
    await world.sleep(SECOND)
    await world.push("a")
    waiting = await world.push("a")
    world.sendblue.faults.update(hang_before=1)
    await world.sleep(DAY + SECOND)
    assert (await world.message(waiting.id)).status == "sent"
    assert world.gateway.health["imessage"].connections.total == 40


@virtual
async def test_broken_reads_open_no_breaker_for_sends_and_one_clients_sends_none_for_anothers(world):
    await world.start(file(upstream="retry: {attempts: 1}, breaker: {failures: 3}", top=CLIENTS))
    world.onesignal.faults.script("error_before", times=6)
    views = [
        await world.request("push", "GET", f"/notifications?app_id={APP}", AUTH | CALM) for _ in range(4)
    ]
    sends = [await world.push(str(n), headers=LOOP) for n in range(4)]
    assert [answers[-1].policy for answers in (views, sends)] == ["push/breaker"] * 2
    assert (await world.push("a", headers=CALM)).status == "sent"


@virtual
async def test_reads_that_hang_leave_connections_for_sends(world):
    await world.start(file(upstream="connections: 8"))
    world.onesignal.faults.script("hang_before", times=7)
    reads = [asyncio.create_task(world.request("push", "GET", f"/apps/{n}", AUTH)) for n in range(20)]
    await world.sleep(SECOND)
    async with asyncio.timeout(1):
        assert (await world.push("a")).status == "sent"
    await asyncio.gather(*reads)


@virtual
async def test_a_back_off_holds_the_credential_that_earned_it_until_an_operator_lifts_it(world):
    await world.start(texting.upstream(plan=""))
    world.sendblue.faults.update(retry_after=3600, upcoming=["throttle"])
    await texting.text(world, ANN)
    held = await texting.text(world, BOB)
    other = await world.request(
        "imessage",
        "POST",
        "/api/send-message",
        KEYS | {"sb-api-key-id": "x"},
        json.dumps(texting.message(BOB)).encode(),
    )
    assert (held.policy, other.status) == ("imessage/provider-backoff", "sent")
    await world.operator.set_paused("imessage", False)
    assert (await texting.text(world, BOB)).status == "sent"


@virtual
async def test_the_gateway_promises_nothing_to_a_caller_whom_the_provider_would_refuse(world):
    await world.start(file(DAILY))
    world.onesignal.settings.api_key = "test-key"
    await world.push("a")
    method, path, _, body = push_request("a")
    assert (await world.request("push", method, path, {}, body)).code == 401
    wrong = {"Authorization": "Key wrong"}
    assert [(await world.push(user, headers=wrong)).code for user in "ba"] == [403, 401]
    assert (await world.push("a")).status == "deferred"


@virtual
async def test_a_loop_with_a_wrong_key_is_kept_from_the_shared_limits(world):
    await world.start(file("pace: {rate: {max: 25, window: 1s}}"))
    world.onesignal.settings.api_key = "test-key"
    codes = [(await world.push(str(n), headers={"Authorization": "Key wrong"})).code for n in range(50)]
    assert codes == [403] * 20 + [401] * 30
    assert (await world.push("a")).status == "sent"


@virtual
async def test_nothing_is_learnt_of_a_person_until_the_provider_accepts(world):
    async def send(user, to, secret="good"):
        body = {"transactional_message_id": 1, "identifiers": {"id": user}, "to": to}
        headers = {"Authorization": f"Bearer {secret}"}
        return (await world.request("mail", "POST", "/v1/send/sms", headers, json.dumps(body).encode())).code

    cap = "cap: {quota: {max: 1, window: 24h}, per: person}"
    await world.start(f"upstreams: {{mail: {{provider: customerio}}}}\npolicies: {{{cap}}}")
    world.customerio.settings.api_key = "good"
    assert await send("mallory", ANN, "wrong") == 401
    assert [await send("mallory", BOB), await send("ann", ANN), await send("eve", ANN)] == [200, 200, 429]


@pytest.mark.parametrize("cure", ["the key works again", "the file gives one", "none"])
@virtual
async def test_messages_are_held_while_the_provider_refuses_their_key(world, cure):
    await world.start(file(DAILY.replace("48h", "25h")))
    answers = [await world.push(str(n)) for n in [*range(40)] * 2][40:]
    world.onesignal.settings.api_key = "new-key"
    await world.sleep(DAY + 30 * MINUTE + 333)
    held = [await world.message(answer.id) for answer in answers]
    assert {(message.status, message.policy) for message in held} == {("deferred", "push/credential")}
    assert len(world.onesignal.requests) <= 80 + 40 + 2 * 30 * 12  # a trial or two in each cooldown

    if cure == "the key works again":
        world.onesignal.settings.api_key = "test-key"
    elif cure == "the file gives one":
        await world.reload(file(DAILY, upstream="credentials: {secret: new-key}"))
    await world.sleep(HOUR if cure == "none" else 15 * SECOND)
    ends = {(await world.message(answer.id)).status for answer in answers}
    assert (ends, len(world.onesignal.deliveries)) == (
        ({"undeliverable"}, 40) if cure == "none" else ({"sent"}, 80)
    )


@virtual
async def test_a_retry_that_meets_a_refused_key_leaves_soon_after_the_new_one_comes(world):
    retry = "retry: {backoff: {fixed: 2s}, hold: 10s}, breaker: {failures: 3}"
    await world.start(file(upstream=f"credentials: {{secret: old-key}}, {retry}"))
    world.onesignal.faults.script("unavailable")
    retrying = asyncio.create_task(world.push("a"))
    await world.sleep(100)
    world.onesignal.settings.api_key = "new-key"
    assert [(await world.push(user)).code for user in "bcde"] == [403, 403, 403, 503]
    await world.sleep(2 * SECOND)
    await world.reload(file(upstream=f"credentials: {{secret: new-key}}, {retry}"))
    await world.sleep(15 * SECOND)
    assert (await world.message((await retrying).id)).status == "sent"


async def test_an_operator_gives_held_messages_a_new_key(rig_on_each_store):
    rig = await rig_on_each_store.start(file(DAILY, upstream="breaker: {cooldown: 200ms}"))
    for user in "abc" * 2 + "a":
        await rig.push(user)
    rig.sandbox.onesignal.settings.api_key = "new-key"
    rig.advance(DAY + SECOND)

    async def held(count):
        return await rig.metric("sendgate_held_messages") == count

    await until(lambda: held(3))
    assert (await rig.admin("GET", "/api/overview")).json["upstreams"][0]["health"] == "credential_refused"
    while len(rig.sandbox.onesignal.deliveries) < 6:  # one that is in the middle of a trial is passed over
        await rig.admin("POST", "/api/upstreams/push/credentials", json={"secret": "new-key\n"})
        await asyncio.sleep(0.3)
    rig.advance(DAY - 2 * SECOND)
    assert await held(0)


@virtual
async def test_the_accounts_new_key_can_cancel_what_its_old_one_sent(world):
    await world.start(file(DAILY))
    _, deferred = await world.push("a"), await world.push("a")
    world.onesignal.settings.api_key = "new-key"

    async def cancel(secret, app=APP):
        target = f"/notifications/{deferred.json['id']}?app_id={app}"
        return (await world.request("push", "DELETE", target, {"Authorization": f"Key {secret}"})).code

    assert [await cancel("guess"), await cancel("new-key", app="other"), await cancel("new-key")] == [
        403,
        404,
        200,
    ]
    await world.sleep(2 * DAY)
    assert len(world.onesignal.deliveries) == 1


async def second_gateway(world, text):
    first = world.gateway
    gateway = Gateway(world._parse(text), first.store, first.vault, world, world, follows_store_time=False)
    await gateway.start(upkeep=False)
    return gateway


@virtual
async def test_a_gateway_with_an_old_file_leaves_a_message_to_one_that_knows_its_upstream(world):
    await world.start(BOTH)
    world.sendblue.settings.plan = "unlimited"
    world.gateway.store.shared = True
    old = await second_gateway(world, file())
    answers = [await texting.text(world, contact(n)) for n in [*range(40)] * 2][40:]
    await world.gateway.stop()  # so that the old one gets to them first, and for a long time
    old.outbox.wake()
    await world.sleep(DAY + 10 * SECOND)
    new = await second_gateway(world, BOTH)
    await world.sleep(30 * SECOND)
    assert {(await world.message(answer.id)).status for answer in answers} == {"sent"}
    await old.stop()
    await new.stop()


@virtual
async def test_a_deadline_holds_across_a_crash_in_mid_attempt(world):
    text = file("pace: {quota: {max: 1, window: 1m, count: requests}, on_limit: {defer: 5m}}")
    await world.start(text)
    _, deferred = await world.push("a"), await world.push("b")
    world.onesignal.faults.script("hang_before")
    await world.sleep(MINUTE + SECOND)
    await world.gateway.stop()
    await world.sleep(3 * DAY)
    restarted = await second_gateway(world, text)
    assert len([each async for each in restarted.owners.take_over_orphans(["push"])]) == 1
    await world.sleep(MINUTE)
    assert ((await world.message(deferred.id)).status, len(world.onesignal.deliveries)) == ("unknown", 1)
    await restarted.stop()


@virtual
async def test_a_resumed_message_keeps_its_own_expiry(world):
    await world.start(file(upstream="retry: {attempts: 1}"))
    world.onesignal.faults.script("drop_before")
    await world.push("a", key="k", ttl=60)
    await world.sleep(10 * MINUTE)
    await world.push("a", key="k", ttl=60)
    assert len(world.onesignal.requests) == 1


def signed_in(sample, secret):
    headers = {
        "twilio": {"Authorization": basic(ACCOUNT, secret)},
        "sendblue": {"sb-api-key-id": "id", "sb-api-secret-key": secret},
    }
    return headers.get(sample.provider, {"Authorization": f"Bearer {secret}"}) if secret else {}


@pytest.mark.parametrize("sample", SAMPLES[:4], ids=lambda sample: sample.provider)
@virtual
async def test_each_providers_refusal_of_a_key_holds_messages_and_its_new_key_views_them(world, sample):
    hourly = "hourly: {quota: {max: 1, window: 1h}, on_limit: {defer: 1d}}"
    await world.start(f"upstreams: {{up: {{provider: {sample.provider}}}}}\npolicies: {{{hourly}}}")
    standin, request = getattr(world, sample.provider), sample.send()

    async def send(secret):
        return await world.request(
            "up", "POST", request.path, {**request.headers, **signed_in(sample, secret)}, request.body
        )

    async def view(secret):
        path = sample.view_path.format(bare((await world.message(waiting.id)).public_id))
        return (await world.request("up", "GET", path, signed_in(sample, secret))).status

    _, waiting, anonymous = [await send(secret) for secret in ("old", "old", "")]
    assert (waiting.status, anonymous.code) == ("deferred", 401)
    standin.settings.api_key = "new"
    assert [await view("guess"), await view("new")] == ["failed", "deferred"]
    await world.sleep(HOUR + MINUTE)
    held = await world.message(waiting.id)
    assert (held.status, held.policy) == ("deferred", "up/credential")
    standin.settings.api_key = "old"
    await world.sleep(MINUTE)
    assert len(standin.deliveries) == 2
