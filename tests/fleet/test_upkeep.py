import asyncio

import pytest

from gateway import keys
from gateway.clock import HOUR, MINUTE
from gateway.store.base import StoreUnavailable
from tests.support.fleet import UPSTREAMS, text
from tests.support.rig import until


def one_in(window):
    return f"{UPSTREAMS}policies: {{one: {{quota: {{max: 1, window: {window}}}, on_limit: {{defer: 48h}}}}}}"


async def test_an_outbox_that_falls_behind_says_by_how_much(rig_on_each_store):
    rig = await rig_on_each_store.start(one_in("1h"))
    assert [(await text(rig, content)).status for content in "ab"] == ["sent", "deferred"]
    assert await rig.metric("sendgate_outbox_overdue_seconds") == 0
    rig.gateway.wind_down(0)
    rig.advance(HOUR + 10 * MINUTE)
    assert await rig.metric("sendgate_outbox_overdue_seconds") == pytest.approx(600, abs=60)


async def test_a_longer_window_keeps_its_counts_though_the_store_failed_during_the_change(
    rig_on_each_store, monkeypatch
):
    rig = await rig_on_each_store.start(one_in("1h"))
    assert (await text(rig, "a")).status == "sent"
    store, failed, prolonged = rig.gateway.store, asyncio.Event(), asyncio.Event()
    prolong = store.prolong

    async def fail_once(prefix, extra):
        if not failed.is_set():
            failed.set()
            raise StoreUnavailable("gone")
        await prolong(prefix, extra)
        prolonged.set()

    monkeypatch.setattr(store, "prolong", fail_once)
    await rig.reload(one_in("24h"))
    await until(prolonged.is_set)
    rig.advance(2 * HOUR)
    await store.sweep()
    assert (await text(rig, "b")).status == "deferred"


async def test_a_gateway_whose_own_heartbeat_vanished_takes_nothing_over_at_once(
    rig_on_each_store, monkeypatch
):
    """As when a step of Valkey's clock has expired the heartbeats of all."""
    gateway = (await rig_on_each_store.start(UPSTREAMS)).gateway
    await gateway.supervisor.stop()
    searches, search = [], gateway.owners.take_over_orphans
    monkeypatch.setattr(
        gateway.owners, "take_over_orphans", lambda names: searches.append(1) or search(names)
    )
    for has_vanished in (False, True):
        await gateway.upkeep.start()
        if has_vanished:
            await gateway.store.transact(lambda tx: tx.delete(keys.heartbeat(gateway.name)))
        await gateway.upkeep.housekeeping_turn()
        assert len(searches) == 1
