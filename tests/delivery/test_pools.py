"""Which line a message goes out on."""

import asyncio
import json
from collections import Counter

import pytest

from gateway.clock import DAY, HOUR, SECOND
from gateway.delivery.admission.judge import Judge
from tests.support.texting import (
    ANN,
    BOB,
    CY,
    KEYS,
    LINE,
    LINES,
    OTHER_LINE,
    contact,
    deliver,
    message,
    reply,
    statuses,
    text,
    upstream,
)
from tests.support.virtual import virtual


async def line_of(world, number, line=None):
    return (await text(world, number, line)).json["from_number"]


@virtual
async def test_ten_lines_carry_close_to_a_hundred_messages_a_second(world):
    await world.start(upstream(pool=LINES))
    world.sendblue.faults.update(latency=0.08, jitter=0.04)
    people = [contact(n) for n in range(100)]
    for n, person in enumerate(people):
        await reply(world, person, LINES[n % 10])
    answers = await asyncio.gather(*(text(world, p, None, content=str(n)) for n in range(14) for p in people))
    assert Counter(answer.status for answer in answers) == {"sent": 1400}
    assert world.sendblue.counters["limited"] == 0
    times = [delivery.at for delivery in world.sendblue.deliveries]
    assert 90 <= 1300 / (times[-1] - times[99]) <= 100  # the first hundred go at once


async def test_two_hundred_concurrent_new_contacts_yield_exactly_a_hundred_and_fifty_sends(rig_on_each_store):
    rig = await rig_on_each_store.start(upstream(pool=LINES, policies={"burst": {"enabled": False}}))
    rig.sandbox.sendblue.settings.plan = "unlimited"  # a loaded machine bunches a line's second
    answers = await asyncio.gather(*(send(rig, contact(n)) for n in range(200)))
    assert Counter((answer.status, answer.code) for answer in answers) == {
        ("sent", 200): 150,
        ("rejected", 429): 50,
    }
    assert Counter(delivery.line for delivery in rig.sandbox.sendblue.deliveries) == dict.fromkeys(LINES, 15)


@virtual
async def test_new_contacts_who_must_wait_for_a_lines_second_still_fill_the_pool_exactly(world):
    await world.start(upstream(pool=LINES))
    world.sendblue.faults.update(latency=0.2, jitter=0.04)
    answers = await asyncio.gather(*(text(world, contact(n), None) for n in range(200)))
    assert Counter(answer.status for answer in answers) == {"sent": 150, "rejected": 50}
    assert {a.policy for a in answers if a.status == "rejected"} == {"imessage/new-contacts-hourly"}
    assert world.sendblue.counters["limited"] == 0


async def send(rig, number):
    return await rig.request("POST", "/imessage/api/send-message", headers=KEYS, json=message(number, None))


async def test_a_contact_keeps_their_line_across_a_restart(rig_on_each_store):
    rig = await rig_on_each_store.start(upstream(pool=LINES))
    first = {number: (await send(rig, number)).json["from_number"] for number in (ANN, BOB, CY)}
    await rig.restart()
    assert {number: (await send(rig, number)).json["from_number"] for number in (CY, ANN, BOB)} == first
    assert len(set(first.values())) == 3


@virtual
async def test_concurrent_first_messages_to_one_contact_share_a_line(world):
    await world.start(upstream(pool=LINES))
    world.sendblue.faults.latency = 1
    answers = await asyncio.gather(*(text(world, ANN, None, content=str(n)) for n in range(8)))
    assert len({answer.json["from_number"] for answer in answers}) == 1


@virtual
async def test_an_inbound_message_sets_the_line_but_a_late_one_does_not_move_it_back(world):
    await world.start(upstream(pool=LINES))
    late = world.sendblue.receive(ANN, LINES[3])
    await world.sleep(HOUR)
    await reply(world, ANN, LINES[7])
    await deliver(world, late)
    await world.sleep(90 * DAY)
    assert await line_of(world, ANN) == LINES[7]


@virtual
async def test_an_explicit_line_is_respected_and_leaves_the_contacts_own(world):
    await world.start(upstream(pool=LINES))
    own = await line_of(world, ANN)
    assert await line_of(world, ANN, "+15555550199") == "+15555550199"
    assert await line_of(world, ANN) == own


@virtual
async def test_a_contact_never_moves_because_their_line_is_full(world):
    await world.start(upstream(pool=LINES[:2]))
    await reply(world, ANN, LINE)
    await world.sleep(31 * DAY)
    await statuses(world, *map(contact, range(10, 25)))
    assert (await text(world, ANN, None)).policy == "imessage/new-contacts-hourly"
    assert [await line_of(world, number) for number in (BOB, CY)] == [OTHER_LINE] * 2


@virtual
async def test_a_contact_whose_line_left_the_pool_gets_another(world):
    await world.start(upstream(pool=[LINE]))
    await text(world, ANN, None)
    await world.reload(upstream(pool=[OTHER_LINE]))
    assert await line_of(world, ANN) == OTHER_LINE


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("application/json", f'{{"number": "{ANN}",  "content": "é"}}'),
        ("application/x-www-form-urlencoded", "number=4152000000&content=a+b"),
    ],
)
@virtual
async def test_choosing_a_line_changes_nothing_else_in_the_body(world, kind, body):
    await world.start(upstream(pool=[OTHER_LINE]))
    answer = await world.request(
        "imessage", "POST", "/api/send-message", KEYS | {"Content-Type": kind}, body.encode()
    )
    assert answer.json["from_number"] == OTHER_LINE
    assert body.strip("{}").encode() in world.sendblue.requests[-1].body


@virtual
async def test_without_a_pool_the_line_is_learned_from_the_answer_and_never_written(world):
    await world.start(upstream())
    world.sendblue.faults.latency = 0.5
    await asyncio.gather(*(text(world, contact(n), None) for n in range(8)))
    assert all("from_number" not in json.loads(each.body) for each in world.sendblue.requests)
    assert await statuses(world, *map(contact, range(8, 16))) == ["sent"] * 7 + ["rejected"]
    assert await statuses(world, ANN, contact(20), line=None) == ["sent", "rejected"]
    assert world.sendblue.counters["limited"] == 0


@virtual
async def test_a_contact_counted_before_the_line_was_known_is_not_counted_again(world):
    await world.start(upstream("ai-agent", policies={"follow-ups": {"quota": {"max": 2}}}))
    assert await statuses(world, ANN, ANN, BOB, CY, line=None) == ["sent"] * 3 + ["rejected"]


@virtual
async def test_charges_and_the_contact_follow_the_line_that_the_provider_really_used(world):
    per_line = {"rate": {"max": 2, "window": "1h"}, "per": "line"}
    await world.start(upstream(None, policies={"few": per_line}))
    await text(world, ANN, None)
    world.sendblue.settings.lines = [OTHER_LINE]
    assert await line_of(world, BOB) == OTHER_LINE
    await world.sleep(SECOND)
    assert await statuses(world, BOB, BOB, line=None) == ["sent", "rejected"]


@virtual
async def test_without_a_pool_a_contact_whom_the_provider_keeps_elsewhere_is_counted_there(world):
    await world.start(upstream(None, policies={"few": {"quota": {"max": 2, "window": "1h"}, "per": "line"}}))
    world.sendblue.receive(ANN, OTHER_LINE)  # before the gateway's time
    await reply(world, ANN, LINE)
    assert await statuses(world, ANN, ANN, ANN, line=None) == ["sent", "sent", "rejected"]


@virtual
async def test_a_large_pool_is_not_gone_through_for_each_send_and_room_is_found_at_once(world, monkeypatch):
    pool = [f"+1212555{n:04d}" for n in range(200)]
    one_each = {"unanswered": {"follow_up": {"max": 1}, "per": "line"}}
    await world.start(upstream(plan="", pool=pool, policies=one_each))
    world.sendblue.settings.plan = "unlimited"
    assert [await line_of(world, contact(n)) for n in range(200)] == pool
    await text(world, contact(200), None)

    judged, assess = [], Judge._assess
    monkeypatch.setattr(Judge, "_assess", lambda *args: judged.append(args) or assess(*args))
    assert await statuses(world, *map(contact, range(201, 211)), line=None) == ["rejected"] * 10
    assert len(judged) <= 20
    await reply(world, contact(77), pool[77])
    assert await line_of(world, contact(300)) == pool[77]
