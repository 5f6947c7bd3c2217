import asyncio
from urllib.parse import parse_qs

import pytest

from gateway import keys
from gateway.clock import HOUR, MINUTE, SECOND, rfc3339
from gateway.core import Gateway
from gateway.providers.reports import Report
from gateway.sync.reconciler import LEASE
from gateway.sync.recount import Recount
from tests.support.calls import APP
from tests.support.onesignal import (
    KEYS,
    call,
    delivered,
    everyone,
    is_disabled,
    policy,
    record_requests,
    start,
    volume,
)
from tests.support.rig import until
from tests.support.virtual import virtual

RECONCILED = f"subscribers: 1000, {KEYS}"
A_WHILE = 15 * SECOND


def pages(requests):
    return [parse_qs(request.query) for request in requests if "time_offset" in request.query]


def another_gateway(world):
    gateway = Gateway(world.gateway.upstreams.config, world.gateway.store, world.gateway.vault, world, world)
    gateway.start_syncing()
    return gateway


@pytest.mark.parametrize(("settings", "survives"), [(RECONCILED, True), ("subscribers: 1000", False)])
@virtual
async def test_dashboard_sends_and_a_runaway_client_together_do_not_disable_the_app(
    world, settings, survives
):
    await start(world, settings, subscriptions_per_stranger=2)
    for tick in range(240):
        if tick in (0, 20, 40, 60):
            world.onesignal.dashboard_send(APP)
        last = await world.push(*(f"user-{n}" for n in range(25)))
        await world.sleep(500)
    assert is_disabled(world) is not survives
    assert not survives or (last.policy, delivered(world)) == ("push/volume", 9500)


@pytest.mark.parametrize("real", [1, 5])
@virtual
async def test_an_estimate_is_replaced_by_the_real_count(world, real):
    await start(world, RECONCILED, subscriptions_per_stranger=real)
    await world.sleep(SECOND)
    await world.push("ann", "bob")
    assert await volume(world) == 4
    await world.sleep(A_WHILE)
    assert await volume(world) == 2 * real
    await world.sleep(15 * MINUTE)
    assert await volume(world) == 0


@virtual
async def test_a_message_scheduled_ahead_does_not_hide_those_sent_before_it(world):
    await start(world, RECONCILED)
    world.onesignal.dashboard_send(APP, 700, send_after=(world.clock.now() + HOUR) / 1000)
    for sent in range(1, 121):
        world.onesignal.dashboard_send(APP, 10)
        if sent % 40 == 0:
            await world.sleep(2 * A_WHILE)
            assert await volume(world) == 10 * sent


@virtual
async def test_room_is_kept_for_a_scheduled_dashboard_message_until_it_is_cancelled(world):
    await start(world, RECONCILED)
    scheduled = world.onesignal.dashboard_send(APP, send_after=(world.clock.now() + 5 * MINUTE) / 1000)
    await world.sleep(A_WHILE)
    assert [(await everyone(world)).status for _ in range(9)] == ["sent"] * 8 + ["rejected"]
    await call(world, "DELETE", f"/notifications/{scheduled}?app_id={APP}")
    await world.sleep(A_WHILE)
    assert (await everyone(world)).status == "sent"


@virtual
async def test_a_send_cancelled_through_the_gateway_is_refunded_only_once(world):
    await start(world, RECONCILED)
    soon = rfc3339(world.clock.now() + MINUTE)
    first, _ = [await everyone(world, send_after=soon) for _ in range(2)]
    await world.sleep(A_WHILE)
    await call(world, "DELETE", f"/notifications/{first.json['id']}?app_id={APP}")
    await world.sleep(2 * MINUTE)
    assert await volume(world) == 1000


@virtual
async def test_the_cursor_is_resumed_after_an_empty_page_and_a_restart(world):
    await start(world, RECONCILED)
    requests = record_requests(world)
    for _ in range(120):
        world.onesignal.dashboard_send(APP, 1)
    await world.sleep(MINUTE)
    resting = pages(requests)[-1]
    assert pages(requests)[-2] == resting != pages(requests)[0]
    assert resting["limit"] == ["50"]

    await world.gateway.stop()
    requests.clear()
    world.onesignal.dashboard_send(APP, 500)
    world.gateway = another_gateway(world)
    await world.sleep(A_WHILE)
    assert pages(requests)[0] == resting
    assert await volume(world) == 620


@virtual
async def test_reading_the_same_pages_again_changes_nothing(world):
    await start(world, RECONCILED)
    await world.push("ann", "bob")
    world.onesignal.dashboard_send(APP, 300)
    for _ in range(3):
        await world.sleep(A_WHILE)
        assert await volume(world) == 302
        await world.gateway.store.transact(lambda tx: tx.delete(keys.history_cursor("push", APP, "")))


@virtual
async def test_a_message_listed_before_its_answer_arrives_is_counted_once(world):
    await start(world, RECONCILED)
    send = world.send

    async def slow_to_answer(upstream, request, **options):
        response = await send(upstream, request, **options)
        await asyncio.sleep(30 if request.method == "POST" else 0)
        return response

    world.send = slow_to_answer
    await world.push("ann", "bob")
    await world.sleep(A_WHILE)
    assert await volume(world) == 2


@virtual
async def test_a_message_counts_until_a_window_after_it_has_finished(world):
    await start(world, RECONCILED)
    throttled = world.onesignal.app(APP).messages[world.onesignal.dashboard_send(APP, 100)]
    throttled.completed, throttled.remaining = False, 800
    await world.sleep(20 * MINUTE)
    assert await volume(world) == 900
    throttled.completed, throttled.successful, throttled.remaining = True, 850, 0
    throttled.send_after = world.clock.now() / 1000
    await world.sleep(14 * MINUTE)
    assert await volume(world) == 850
    assert not await world.gateway.store.count(keys.unfinished("push"))
    await world.sleep(2 * MINUTE)
    assert await volume(world) == 0


@virtual
async def test_a_foreign_message_of_unknown_size_counts_as_the_whole_audience(world):
    await start(world)
    recount = Recount(world.gateway.journal, world.gateway.upstreams["push"], APP, 1000)
    world.gateway.catalog.note_count("push/volume", keys.count_name([("account", APP)]), MINUTE)
    await world.gateway.store.transact(
        lambda tx: recount.apply(tx, Report("id", tx.now, 0, None, final=False))
    )
    assert await volume(world) == 1000


@virtual
async def test_dashboard_sends_are_charged_in_time_when_the_walk_cannot_keep_up(world):
    await start(world, f"subscribers: 100000, {KEYS}", subscribers=100_000)
    for second in range(25):
        if second == 12:
            world.onesignal.dashboard_send(APP, 50_000)
        for _ in range(80):
            await world.push("ann")
        await world.sleep(SECOND)
    assert delivered(world) < await volume(world) <= 50_000 + 2 * 2000
    await world.sleep(3 * MINUTE)
    assert await volume(world) == delivered(world) == 52_000


@virtual
async def test_a_client_paging_through_its_history_is_paced_and_goes_first(world):
    await start(world, RECONCILED)
    await world.sleep(100)
    requests = record_requests(world)
    answers = [await call(world, "GET", f"/notifications?app_id={APP}&offset={50 * n}") for n in range(20)]
    assert {answer.code for answer in answers} == {200}
    assert not pages(requests)
    await world.sleep(A_WHILE)
    assert pages(requests)
    assert {answer.attempts for answer in answers} == {1}


@virtual
async def test_identical_views_under_one_credential_share_one_call(world):
    await start(world)
    requests = record_requests(world)
    credentials = ["Key a"] * 10 + ["Key b"]
    answers = await asyncio.gather(
        *(call(world, "GET", f"/notifications?app_id={APP}", Authorization=each) for each in credentials)
    )
    assert {answer.code for answer in answers} == {200}
    assert len(requests) == 2


@virtual
async def test_one_gateway_of_a_fleet_walks_and_another_takes_over(world):
    await start(world, RECONCILED)
    world.gateway.store.shared = True
    requests = record_requests(world)
    await world.sleep(SECOND)
    first, world.gateway = world.gateway, another_gateway(world)
    requests.clear()
    await world.sleep(30 * SECOND)
    assert len(pages(requests)) == 10

    first.configure(world._parse(policy()))  # it falls silent, and leaves its lease behind
    world.onesignal.dashboard_send(APP, 500)
    await world.sleep(LEASE + 5 * SECOND)
    assert await volume(world) == 500
    await first.stop()


async def test_a_served_gateway_reconciles_on_each_store(rig_on_each_store):
    rig = rig_on_each_store
    rig.sandbox.onesignal.settings.update(plan="paid", subscribers=1000)
    rig.sandbox.onesignal.dashboard_send(APP, 700)
    await rig.start(policy(f"subscribers: auto, {KEYS}"))
    assert (await rig.push("ann")).status == "sent"

    async def is_corrected():
        return await volume(rig) == 701

    await until(is_corrected)
    usage = (await rig.admin("GET", "/api/usage?policy=push/volume")).json
    assert usage["rows"] == [{"name": "other", "used": 700}, {"name": None, "used": 1}]
