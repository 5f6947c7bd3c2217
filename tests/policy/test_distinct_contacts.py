"""`count: contacts`."""

import asyncio

from gateway.clock import DAY, HOUR, MINUTE, rfc3339
from tests.support.texting import ANN, BOB, CY, statuses, text, upstream
from tests.support.virtual import virtual


def reach(maximum):
    return upstream(
        None, policies={"reach": {"quota": {"max": maximum, "window": "1h", "count": "contacts"}}}
    )


@virtual
async def test_a_contact_counts_once_however_they_are_spelled(world):
    await world.start(reach(2))
    spellings = ("+1 (415) 555-0123", "14155550123", "415.555.0123", "Ann@Example.com", "ann@example.COM")
    assert await statuses(world, *spellings, BOB) == ["sent"] * 5 + ["rejected"]


@virtual
async def test_a_contact_counts_until_a_window_after_their_last_message(world):
    await world.start(reach(1))
    await text(world, ANN)
    await world.sleep(40 * MINUTE)
    await text(world, ANN)
    assert (await text(world, BOB)).retry_at == world.clock.now() + HOUR


@virtual
async def test_a_message_that_was_not_sent_gives_its_contact_back(world):
    await world.start(reach(1))
    assert (await text(world, ANN, content="")).status == "failed"
    assert await statuses(world, BOB, CY) == ["sent", "rejected"]


@virtual
async def test_failures_however_many_do_not_give_back_a_contact_who_was_reached(world):
    await world.start(reach(1))
    await text(world, ANN)
    world.sendblue.faults.latency = 1
    answers = await asyncio.gather(*(text(world, ANN, content="", seat_id=str(n)) for n in range(40)))
    assert {answer.status for answer in answers} == {"failed"}
    assert await statuses(world, BOB) == ["rejected"]


@virtual
async def test_a_scheduled_message_does_not_take_its_contact_out_of_todays_count(world):
    await world.start(
        "upstreams: {push: {provider: onesignal}}\n"
        "policies: {reach: {quota: {max: 1, window: 1h, count: contacts}}}"
    )
    tomorrow = rfc3339(world.clock.now() + DAY)
    assert [(await world.push("ann", **when)).status for when in ({}, {"send_after": tomorrow})] == [
        "sent"
    ] * 2
    assert [(await world.push("bob", **when)).status for when in ({}, {"send_after": tomorrow})] == [
        "rejected"
    ] * 2
