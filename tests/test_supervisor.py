import asyncio
from itertools import pairwise

import pytest

from gateway.clock import SECOND
from gateway.store.base import StoreUnavailable
from gateway.supervisor import Supervisor
from tests.support.fleet import UPSTREAMS, text, texts, until_ready
from tests.support.rig import until
from tests.support.virtual import virtual


@pytest.mark.parametrize("error", [ValueError, TimeoutError, asyncio.CancelledError])
@virtual
async def test_a_loop_that_dies_restarts_with_a_growing_pause(world, error):
    supervisor, turns = Supervisor(), []

    async def turn():
        turns.append(asyncio.get_running_loop().time())
        if len(turns) <= 11:
            raise error

    supervisor.start("chore", turn)
    chore = supervisor.loops["chore"]
    await asyncio.sleep(0.2)
    assert (chore.restarts, chore.trouble) == (2, "")
    await asyncio.sleep(0.2)
    assert chore.trouble == "failing"
    await asyncio.sleep(200)
    pauses = [round(after - before, 1) for before, after in pairwise(turns)]
    assert pauses == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6, 30, 30]
    assert (chore.restarts, chore.trouble) == (11, "")
    await supervisor.stop()


@virtual
async def test_a_stuck_loop_is_restarted_with_time_enough_for_work_that_was_only_long(world):
    supervisor = Supervisor()
    supervisor.start("chore", lambda: asyncio.sleep(35), patience=10 * SECOND)
    chore, seen = supervisor.loops["chore"], []
    for seconds in (9, 2, 60):
        await asyncio.sleep(seconds)
        seen.append((chore.restarts, chore.trouble))
    assert seen == [(0, ""), (1, "stuck"), (2, "")]
    await supervisor.stop()


@virtual
async def test_an_outage_of_the_store_is_not_a_loops_fault(world):
    supervisor, turns = Supervisor(), []

    async def turn():
        turns.append(1)
        raise StoreUnavailable

    supervisor.start("chore", turn)
    await asyncio.sleep(9.5)
    assert (len(turns), supervisor.loops["chore"].restarts) == (10, 0)
    await supervisor.stop()


async def test_readiness_follows_the_vital_loops_and_the_outbox_resumes(rig, monkeypatch):
    await rig.start(UPSTREAMS + "policies: {one: {quota: {max: 1, window: 1h}, on_limit: {defer: 2h}}}")
    assert [(await text(rig, content)).status for content in "ab"] == ["sent", "deferred"]
    rig.gateway.supervisor.start("extra", asyncio.Event().wait, patience=1)
    await until(rig.gateway.supervisor.troubles)
    assert await rig.metric("sendgate_loop_up", loop="extra") == 0
    assert (await rig.admin("GET", "/readyz")).code == 200

    with monkeypatch.context() as broken:
        broken.setattr(rig.gateway.outbox, "_start_due", None)
        rig.advance(3601 * SECOND)
        await until_ready(rig, 503)
        assert b"the outbox loop is failing" in (await rig.admin("GET", "/readyz")).body
        assert await rig.metric("sendgate_loop_restarts_total", loop="outbox") >= 3
    await until_ready(rig)
    assert await rig.metric("sendgate_loop_up", loop="outbox") == 1
    await until(lambda: texts(rig.sandbox.sendblue) == ["a", "b"])
