"""Pausing one client or campaign."""

import pytest

from gateway.clock import DAY, HOUR, MINUTE
from tests.support.virtual import virtual

SHARED = """
upstreams:
  push: {provider: onesignal, url: "${SANDBOX}/onesignal"}
policies:
  hourly: {quota: {max: 1, window: 1h, count: requests}, on_limit: {defer: 7d}}
"""
EACH = SHARED.replace("on_limit", "per: person, on_limit")
CLIENTS = "clients: {shop: {token: shop-token}, crm: {token: crm-token}}\n"


async def send(world, campaign, user="ann", client="shop", text=None):
    headers = {"Sendgate-Campaign": campaign, "Sendgate-Token": f"{client}-token"}
    return await world.push(user, headers=headers, text=text or f"{campaign} {world.clock.now()}")


async def statuses(world, *answers):
    return [(await world.message(answer.id)).status for answer in answers]


@pytest.mark.parametrize("file", [SHARED, EACH, CLIENTS + SHARED], ids=["shared", "per person", "in turns"])
@virtual
async def test_a_paused_campaign_holds_up_nobody_and_goes_on_in_order(world, file):
    await world.start(file)
    await send(world, "spring")
    first, second = [await send(world, "spring", text=text) for text in ("one", "two")]
    other = await send(world, "receipts")
    await world.operator.set_paused("Spring", True, kind="campaign")
    refused = await send(world, "spring", "bob")
    assert (refused.code, refused.status, refused.policy) == (503, "rejected", "push/paused")
    assert b"an operator has paused this campaign" in refused.body

    await world.sleep(HOUR + MINUTE)
    assert await statuses(world, first, second, other) == ["deferred", "deferred", "sent"]
    await world.sleep(2 * DAY)
    assert (await send(world, "receipts")).status == "sent"
    await world.sleep(2 * HOUR)
    await world.operator.set_paused("spring", False, kind="campaign")
    await world.sleep(MINUTE)
    assert await statuses(world, first, second) == ["sent", "deferred"]
    await world.sleep(HOUR)
    assert await statuses(world, second) == ["sent"]


@virtual
async def test_each_pause_ends_by_itself_even_for_one_recipient(world):
    await world.start(CLIENTS + SHARED)
    await send(world, "first")
    both, spring = await send(world, "spring", client="crm"), await send(world, "spring", text="again")
    autumn = await send(world, "autumn")
    for kind, name in (("campaign", "spring"), ("campaign", "autumn"), ("client", "crm")):
        await world.operator.set_paused(name, True, kind=kind)
    assert b"paused this client" in (await send(world, "other", client="crm")).body
    await world.sleep(DAY)

    for kind, name, expected in (
        ("campaign", "autumn", ["deferred", "deferred", "sent"]),
        ("campaign", "spring", ["deferred", "sent", "sent"]),
        ("client", "crm", ["sent", "sent", "sent"]),
    ):
        await world.operator.set_paused(name, False, kind=kind)
        await world.sleep(3 * HOUR)
        assert await statuses(world, both, spring, autumn) == expected


@virtual
async def test_an_upstreams_resume_leaves_a_campaign_paused(world):
    await world.start(EACH)
    await world.operator.set_paused("spring", True, kind="campaign")
    for paused in (True, False):
        await world.operator.set_paused("push", paused)
    await world.sleep(500 * DAY)
    assert [(await send(world, name)).status for name in ("spring", "autumn")] == ["rejected", "sent"]
