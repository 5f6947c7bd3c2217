"""Who has used a limit, when it will be full, and what a stopped message is told."""

import asyncio
from collections import Counter
from datetime import datetime
from functools import partial
from uuid import uuid4

import pytest

from gateway.admin import attribution, usage
from gateway.cli.service import Service
from gateway.clock import DAY, HOUR, MINUTE, from_datetime, rfc3339
from gateway.config import load
from gateway.ledger import Entry
from tests.support.api import CAPPED, get, listed, marketing, post, promote, text
from tests.support.rig import Client, until

LIMITS = (
    CAPPED.replace('/onesignal"', '/onesignal", subscriptions_per_user: 1')
    + """
  volume: {quota: {max: 100, window: 1h}}
  large: {quota: {max: 5000, window: 24h}}
  monthly: {quota: {max: 5000, calendar: {every: month}}}
  each: {quota: {max: 100, window: 1h}, per: upstream}
  night: {match: {campaign: never}, deny: Never}
"""
)


async def used(rig, policy, by="campaign", **more):
    found = await get(rig, "/api/usage", policy=policy, by=by, **more)
    assert found["used"] == pytest.approx(sum(row["used"] for row in found["rows"]))
    return [(row["name"], row["used"]) for row in found["rows"]]


async def send(rig, campaign, *users, **headers):
    return await rig.push(*users, headers={"Sendgate-Campaign": campaign} | headers)


def moment(text):
    return from_datetime(datetime.fromisoformat(text))


async def test_usage_is_by_client_campaign_and_class_and_outlasts_a_restart(rig_on_each_store):
    rig = await rig_on_each_store.start("clients: {shop: {token: shop-t}, blog: {token: blog-t}}" + LIMITS)
    await rig.push("a", "b", "c", headers=marketing("sale") | {"Sendgate-Token": "shop-t"})
    await rig.restart()
    await send(rig, "news", "a", **{"Sendgate-Token": "blog-t"})
    await rig.push("a", "b", headers={"Sendgate-Token": "shop-t"})
    for policy in ("volume", "large", "monthly"):
        assert await used(rig, policy) == [("sale", 3), (None, 2), ("news", 1)]
    assert await used(rig, "volume", "client") == [("shop", 5), ("blog", 1)]
    assert await used(rig, "volume", "class") == [(None, 3), ("marketing", 3)]
    assert await used(rig, "cap") == [("sale", 3)]


async def test_usage_leaves_with_the_window_and_is_of_one_count_or_all(rig_on_each_store):
    rig = await rig_on_each_store.start(LIMITS)
    await send(rig, "early", "a", "b")
    rig.advance(40 * MINUTE)
    await send(rig, "late", "a")
    await text(rig, "+14155550123", {"Sendgate-Campaign": "texts"})
    assert await used(rig, "each") == [("early", 2), ("late", 1), ("texts", 1)]
    assert await used(rig, "each", per="upstream=text") == [("texts", 1)]
    rig.advance(20 * MINUTE + 1)
    assert await used(rig, "each", per="upstream=push") == [("late", 1)]
    assert await used(rig, "large") == [("early", 2), ("late", 1), ("texts", 1)]


async def test_a_refund_is_taken_from_whoever_was_charged(rig_on_each_store):
    rig = await rig_on_each_store.start(LIMITS)
    await send(rig, "good", "a")
    rig.sandbox.onesignal.faults.script("error_before")
    assert (await send(rig, "retried", "a")).attempts == 2
    rig.sandbox.sendblue.faults.script("error_before")
    doubtful = await text(rig, "+14155550123", {"Sendgate-Campaign": "lost"})
    assert await used(rig, "volume") == [("good", 1), ("lost", 1), ("retried", 1)]
    await post(rig, f"/api/messages/{doubtful.id}/settle", sent=False)
    assert await used(rig, "volume") == [("good", 1), ("retried", 1)]


async def test_money_is_shown_as_money(rig):
    priced = CAPPED.replace('/sendblue"', '/sendblue", prices: {default: 0.0083}')
    await rig.start(priced + "  budget: {quota: {max: 5, count: cost, window: 24h}}\n")
    for number in ("+14155550123", "+14155550124", "+14155550125"):
        await text(rig, number, {"Sendgate-Campaign": "sale"})
    assert await used(rig, "budget") == [("sale", 0.0249)]


async def test_what_nobody_here_sent_is_other(rig):
    await rig.start(LIMITS)
    await send(rig, "ours", "a")
    (rule,) = {r.policy.name: r for r in rig.gateway.upstreams.rules() if r.policy.name == "volume"}.values()
    charge = rule.limits[0].charge(["volume|messages||"], 7, 100, rig.clock.now(), rig.clock.now())
    await rig.gateway.store.transact(lambda tx: tx.enter(Entry(charge.keys, charge.stamp, 7, charge.expires)))
    assert await used(rig, "volume") == [("other", 7), ("ours", 1)]


async def test_a_heavy_user_is_found_among_more_campaigns_than_are_kept(rig, monkeypatch):
    monkeypatch.setattr(attribution, "MOST_KEPT", 4)
    monkeypatch.setattr(usage, "MOST_ROWS", 2)
    await rig.start(LIMITS)
    for number in range(8):
        await send(rig, f"small {number}", "a", "b")
    for _ in range(10):
        await used(rig, "large")  # so that each is written alone, and is smaller than those that are kept
        await send(rig, "steady", "a")
    rows = dict(await used(rig, "large"))
    assert len(rows) == 3 and rows["steady"] >= 9 and sum(rows.values()) == 26


def test_the_slice_that_is_leaving_the_window_counts_in_proportion():
    slices = [Counter(new=5), Counter(a=60, b=30, c=1), Counter(gone=9)]
    assert attribution.rows(slices, 15) == {"new": 5, "a": 7, "b": 3}


async def test_a_limit_is_full_when_the_present_rate_has_outrun_what_leaves_the_window(rig_on_each_store):
    rig = await rig_on_each_store.start(LIMITS)

    async def minutes_left():
        at = (await get(rig, "/api/usage", policy="volume"))["full_at"]
        return at and round((moment(at) - rig.clock.now()) / MINUTE)

    await send(rig, "x", *map(str, range(40)))
    assert await minutes_left() == 15  # 40 in ten minutes
    rig.advance(50 * MINUTE)
    assert await minutes_left() is None
    await send(rig, "x", *map(str, range(20)))
    assert await minutes_left() == 40  # not 20, since the first 40 leave meanwhile
    await send(rig, "x", *map(str, range(40)))
    assert await minutes_left() == 0


@pytest.mark.parametrize(
    ("query", "error"),
    [
        ({"policy": "volme"}, "volume"),
        ({}, "must name a limit"),
        ({"policy": "night"}, "counts nothing"),
        ({"policy": "volume", "by": "colour"}, "`by`"),
        ({"policy": "each", "per": "line=1"}, "only upstream"),
    ],
)
async def test_a_wrong_question_is_refused(rig, query, error):
    assert error in (await get(await rig.start(LIMITS), "/api/usage", 400, **query))["error"]


async def test_a_stopped_message_says_how_full_its_limit_is_and_when_it_has_room(rig_on_each_store):
    rig = await rig_on_each_store.start(LIMITS)
    sent, dropped, refused = [await promote(rig, campaign, "ann") for campaign in ("a", "a", "strict")]
    large = await send(rig, "all", *map(str, range(100)))
    found = (await get(rig, "/api/room", ids=",".join(each.id for each in (sent, dropped, refused, large))))[
        "messages"
    ]
    full = {"policy": "cap", "used": 1, "max": 1, "cost": 1, "window": "in 24 hours", "is_full": True}
    full["room_at"] = rfc3339(refused.retry_at)
    assert found[:2] == [{"id": dropped.id} | full, {"id": refused.id} | full]
    assert [found[2][name] for name in ("used", "max", "cost", "is_full")] == [1, 100, 100, True]
    rig.advance(DAY + HOUR)
    (later,) = (await get(rig, "/api/room", ids=dropped.id))["messages"]
    assert (later["used"], later["is_full"], later["room_at"]) == (0, False, None)
    await get(rig, "/api/room", 400, ids="nonsense")


async def test_after_a_restart_a_persons_count_is_unknown_until_it_is_met_again(rig):
    await rig.start(CAPPED)
    await promote(rig, "strict", "ann")
    await rig.restart()
    assert b'sendgate_policy_usage_ratio{policy="cap"}' not in (await rig.admin("GET", "/metrics")).body
    await promote(rig, "strict", "ann")
    assert await rig.metric("sendgate_policy_usage_ratio", policy="cap") == 1


async def test_a_shadow_policy_lists_what_it_would_have_stopped(rig_on_each_store):
    rig = await rig_on_each_store.start(LIMITS + "  trial: {quota: {max: 1, window: 1h}, shadow: true}\n")
    _, second, third = [await promote(rig, "spring", user) for user in ("ann", "bob", "bob")]
    assert await listed(rig, policy="trial") == [third.id, second.id]
    assert await listed(rig, policy="trial", status="sent") == [second.id]
    assert (await get(rig, f"/api/messages/{second.id}"))["shadow_policies"] == ["trial"]


async def test_gateways_that_share_a_store_show_the_same_usage_and_history(rig, valkey):
    await rig.start(f'store: {{url: "{valkey.url}", namespace: {uuid4().hex}x, timeout: 10s}}' + LIMITS)
    async with Service(load(rig.path, rig.environ), clock=rig.clock, environ=rig.environ) as service:
        other = Client()
        other.http, other.url, other.admin_url = rig.http, service.url, service.admin_url
        await asyncio.gather(
            *(send(each, name, str(n)) for n in range(9) for each, name in ((rig, "a"), (other, "b")))
        )

        async def is_whole(asked):
            sent = sum(point["sent"] for point in (await get(asked, "/api/history"))["points"])
            return sent == 18 and await used(asked, "volume") == [("a", 9), ("b", 9)]

        for asked in (rig, other):
            await until(partial(is_whole, asked))
