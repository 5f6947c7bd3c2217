"""Classes with a priority and an expiry, and clients taking turns."""

import asyncio
import random
from collections import Counter, defaultdict

import pytest

from gateway.clock import HOUR, MINUTE, SECOND
from gateway.core import Gateway
from gateway.delivery.ports import Caller
from gateway.wire import Headers, Request
from tests.support.calls import push_request
from tests.support.files import file
from tests.support.virtual import virtual

CLASSES = "classes: {OTP: {priority: 10}, alert: {priority: 5}, bulk: {priority: -1}, brief: {expires: 3s}}"
CLIENTS = "clients: {a: {token: a}, b: {token: b}, c: {token: c}}"
ACTIONS = ["{defer: 1h}", "{wait: 1m}"]
MIXED = "{defer: 1h}, overrides: [{match: {campaign: wait}, on_limit: {wait: 1m}}]"


def paced(action, top=CLASSES, limit="rate: {max: 1, window: 1s}"):
    return file(f"pace: {{{limit}, on_limit: {action}}}", top=top)


def labels(kind="", client=""):
    return {"Sendgate-Class": kind, "Sendgate-Token": client}


async def submit(world, text, kind="", client="", to=None, campaign=""):
    headers = labels(kind, client) | {"Sendgate-Campaign": campaign}
    task = asyncio.create_task(world.push(to or text, text=text, headers=headers))
    await world.sleep(1)
    return task


def sent(world):
    return [delivery.text for delivery in world.onesignal.deliveries]


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize(
    "limit", ["rate: {max: 1, window: 1s}", "quota: {max: 1, window: 2s, count: requests}"]
)
@virtual
async def test_a_higher_priority_takes_the_next_free_place(world, action, limit):
    await world.start(paced(action, limit=limit))
    for text in ("first", "bulk", "plain 1", "plain 2", "alert", "otp 1", "otp 2"):
        await submit(world, text, text.split()[0])
    await world.sleep(MINUTE)
    assert sent(world) == ["first", "otp 1", "otp 2", "alert", "plain 1", "plain 2", "bulk"]


@virtual
async def test_a_code_is_not_refused_for_the_callers_who_would_go_after_it(world):
    await world.start(paced("{wait: 3s}"))
    tasks = [await submit(world, str(n)) for n in range(6)] + [await submit(world, "code", "otp")]
    answers = await asyncio.gather(*tasks)
    assert (answers[5].status, answers[6].status, sent(world)[1]) == ("rejected", "sent", "code")


@virtual
async def test_a_waiting_caller_goes_ahead_of_another_gateways_outbox(world):
    text = paced("{defer: 1h}, overrides: [{match: {class: otp}, on_limit: {wait: 2s}}]")
    await world.start(text)
    first = world.gateway
    other = Gateway(first.upstreams.config, first.store, first.vault, world, world, follows_store_time=False)
    for n in range(20):
        await world.push(str(n), text="promotion")
    for round in range(1, 4):
        await world.sleep(1500)
        before = len(sent(world))
        method, path, headers, body = push_request(f"ann {round}", text="code", headers=labels("otp"))
        await other.reception.handle(
            other.upstreams["push"], Request(method, path, "", Headers(headers), body), Caller()
        )
        assert sent(world)[before:] == ["code"]
    await world.sleep(30 * SECOND)
    assert Counter(sent(world)) == {"promotion": 20, "code": 3}
    await other.stop()


@pytest.mark.parametrize("kind", ["", "otp"])
@virtual
async def test_waiting_callers_and_deferred_messages_leave_in_the_order_they_came(world, kind):
    await world.start(paced(MIXED))
    texts = ["defer 0", "defer 1", "wait 2", "wait 3", "defer 4", "wait 5", "defer 6"]
    for text in texts:
        await submit(world, text, kind, campaign=text.split()[0])
    await world.sleep((len(texts) + 1) * SECOND)
    assert sent(world) == texts


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("clients", ["", "abc"])
@pytest.mark.parametrize("limit", ["rate: {max: 1, window: 1s}", "quota: {max: 1, window: 1s}, per: person"])
@virtual
async def test_no_place_stays_free_while_callers_and_the_outbox_both_wait(world, limit, clients, seed):
    await world.start(paced(MIXED, top=f"{CLASSES}\n{CLIENTS if clients else ''}", limit=limit))
    pick = random.Random(seed).choice
    for n in range(12):
        to = "ann" if "person" in limit else pick(["ann", str(n)])
        await submit(world, str(n), pick(["", "otp"]), pick(clients or [""]), to, pick(["wait", "defer"]))
    await world.sleep(12_500)  # eleven windows, each with its safety margin
    assert len(sent(world)) == 12


@pytest.mark.parametrize("action", ACTIONS)
@virtual
async def test_clients_take_turns(world, action):
    await world.start(paced(action, top=CLIENTS))
    for text in [f"a{n}" for n in range(8)] + ["b0", "b1", "c0"]:
        await submit(world, text, client=text[0])
    await world.sleep(MINUTE)
    assert sent(world) == ["a0", "a1", "b0", "c0", "a2", "b1", "a3", "a4", "a5", "a6", "a7"]


@pytest.mark.parametrize("limit", ["window: 1h", "calendar: {every: hour}"])
@pytest.mark.parametrize("codes_from", ["a", "b"])
@virtual
async def test_clients_take_no_turns_across_priorities_when_many_places_free_at_once(
    world, limit, codes_from
):
    quota = f"quota: {{max: 4, {limit}, count: requests}}"
    await world.start(paced("{defer: 9h}", top=f"{CLASSES}\n{CLIENTS}", limit=quota))
    for n in range(10):
        await world.push(f"reader {n}", text="promotion", headers=labels("", "a"))
    for n in range(4):
        await world.push(f"buyer {n}", text="code", headers=labels("otp", codes_from))
    await world.sleep(4 * HOUR)
    assert sent(world) == ["promotion"] * 4 + ["code"] * 4 + ["promotion"] * 6


@virtual
async def test_an_edit_of_a_priority_applies_to_what_is_waiting(world):
    await world.start(paced("{defer: 1h}", top=""))
    for text in ("first", "plain 1", "plain 2", "otp 1", "otp 2"):
        await submit(world, text, text.split()[0])
    await world.reload(paced("{defer: 1h}"))
    await world.sleep(MINUTE)
    assert sent(world) == ["first", "otp 1", "otp 2", "plain 1", "plain 2"]


@pytest.mark.parametrize("seed", range(6))
@virtual
async def test_whatever_the_mix_all_leave_in_order_and_no_limit_is_passed(world, seed):
    rng = random.Random(seed)
    policies = (
        "pace: {rate: {max: 2, window: 1s}, on_limit: {defer: 2h}}",
        "all: {quota: {max: 30, window: 20s, count: requests}, on_limit: {defer: 2h}}",
        "each: {quota: {max: 2, window: 10s}, per: person, on_limit: {defer: 2h}}",
    )
    await world.start(file(*policies[: 1 + seed % 3], top=f"{CLASSES}\n{CLIENTS}"))
    world.onesignal.faults.update(latency=0.05)
    asked = defaultdict(list)
    for n in range(120):
        to, kind = rng.choice("pqrstuvw"), rng.choice(["", "", "otp", "alert", "bulk"])
        answer = await world.push(to, text=f"{to} {kind} {n}", headers=labels(kind, rng.choice("aaabc")))
        if answer.status == "deferred" and rng.random() < 0.1:
            await world.operator.cancel(answer.id)
        else:
            asked[to, kind].append(n)
        await world.sleep(rng.choice([0, 0, 300]))
    await world.sleep(5 * MINUTE)

    received = defaultdict(list)
    for to, kind, n in (text.split(" ") for text in sent(world)):
        received[to, kind].append(int(n))
    assert received == asked
    times = [request.at for request in world.onesignal.requests]
    assert min(later - earlier for earlier, later in zip(times, times[2:], strict=False)) >= 1
    assert not world.gateway.store._db.execute(
        "SELECT * FROM members WHERE key GLOB 'lane:*' OR key GLOB 'due*'"
    ).get


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        (labels("brief"), "undeliverable"),
        ({"Sendgate-Expires": "3s"}, "undeliverable"),
        (labels("brief") | {"Sendgate-Expires": "1h"}, "undeliverable"),
        ({"Sendgate-Expires": "1 minute"}, "sent"),
    ],
)
@pytest.mark.parametrize("delay", ["a limit", "retries"])
@virtual
async def test_no_attempt_starts_after_the_earliest_expiry(world, delay, headers, status):
    await world.start(
        paced(
            "{defer: 1h}",
            limit="rate: {max: 1, window: 10s}" if delay == "a limit" else "rate: {max: 9, window: 1s}",
        )
    )
    await world.push("first")
    world.onesignal.faults.script("unavailable", times=3 * (delay == "retries"))
    answer = await world.push("a", headers=headers)
    await world.sleep(HOUR)
    assert (await world.message(answer.id)).status == status
    assert not any("Sendgate-Expires" in request.headers for request in world.onesignal.requests)


@pytest.mark.parametrize(
    ("value", "why"), [("120", "needs a unit"), ("0s", "longer than 0"), ("soon", "not a duration")]
)
@virtual
async def test_an_expiry_that_cannot_be_read_is_refused(world, value, why):
    await world.start(file())
    answer = await world.push("a", headers={"Sendgate-Expires": value})
    assert (answer.code, "Sendgate-Expires" in answer.json["errors"][0], why in answer.json["errors"][0]) == (
        400,
        True,
        True,
    )
