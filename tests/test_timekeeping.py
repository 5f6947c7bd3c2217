import asyncio
import copy
from datetime import datetime

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND, Clock, from_datetime, wall_time
from gateway.timekeeping import Timekeeper
from tests.support import stepped_clock
from tests.support.clocks import START
from tests.support.fleet import UPSTREAMS, Fleet, text, texts
from tests.support.rig import until
from tests.support.valkey import Valkey
from tests.support.virtual import virtual

EACH_WAY = pytest.mark.parametrize("step", [-10 * MINUTE, 10 * MINUTE], ids=["back", "forward"])


class Host:
    """A store's clock that can be stepped, and gateways with tickers of their own."""

    def __init__(self, store):
        self._store, self.step, self.passed = store, 0, 0

    async def time(self):
        return START + self.passed + self.step

    async def gateway(self):
        view = copy.copy(self)
        view.paused_for = 0
        view.clock = Clock(0, ticks=lambda: (self.passed - view.paused_for) / SECOND)
        view.time, view.get = self.time, self._store.get

        def at_its_time(decide, tx):
            tx.now = view.clock.now()
            return decide(tx)

        view.transact = lambda decide: self._store.transact(lambda tx: at_its_time(decide, tx))
        view.keeper = Timekeeper(view)
        await view.keeper.start()
        await view.keeper.follow()
        return view

    async def tick(self, *gateways, span=SECOND):
        self.passed += span
        for gateway in gateways:
            await gateway.keeper.follow()


async def host_in(world):
    await world.start(UPSTREAMS)
    return Host(world.gateway.store)


@EACH_WAY
@virtual
async def test_a_fleet_ticks_through_a_step_together(world, step):
    host = await host_in(world)
    fleet = [await host.gateway(), await host.gateway()]
    host.step = step
    for _ in range(10):
        await host.tick(*fleet)
    fleet.append(await host.gateway())
    times = [each.clock.now() - START for each in fleet]
    assert max(times) - min(times) <= 3
    assert min(times) >= 9500
    assert max(times) <= 10_010


@pytest.mark.parametrize(("step", "seconds"), [(-30 * SECOND, 600), (SECOND, 1000)])
@virtual
async def test_the_gap_closes_gradually(world, step, seconds):
    host = await host_in(world)
    gateway = await host.gateway()
    host.step = step
    for second in range(seconds + 10):
        before = gateway.clock.now()
        await host.tick(gateway)
        assert 948 <= gateway.clock.now() - before <= 1002
        if second == seconds // 2:
            assert gateway.clock.ahead == -step // 2
    assert gateway.clock.now() == pytest.approx(await host.time(), abs=2)
    assert gateway.clock.ahead == 0


@virtual
async def test_a_step_back_while_nothing_ran_is_noticed_at_the_next_start(world):
    host = await host_in(world)
    await host.tick(await host.gateway())
    host.step = -DAY
    restarted = await host.gateway()
    assert (restarted.clock.now(), restarted.clock.ahead) == (START + SECOND, DAY)


@virtual
async def test_a_gateway_whose_machine_was_paused_does_not_drag_the_fleet_back(world):
    host = await host_in(world)
    paused, awake = await host.gateway(), await host.gateway()
    await host.tick(awake, span=HOUR)
    paused.paused_for = HOUR
    await host.tick(paused, awake)
    assert paused.clock.now() == awake.clock.now() == await host.time()


@EACH_WAY
@virtual
async def test_a_reset_reaches_every_gateway_and_a_later_step_is_still_absorbed(world, step):
    host = await host_in(world)
    fleet = [await host.gateway(), await host.gateway()]
    host.step = step
    await host.tick(*fleet)
    await fleet[0].keeper.reset()
    await host.tick(*fleet)
    assert {(each.clock.now(), each.clock.ahead) for each in fleet} == {(await host.time(), 0)}
    host.step += step
    await host.tick(*fleet)
    assert {each.clock.ahead for each in fleet} == {-step}


@virtual
async def test_quiet_hours_go_by_the_clocks_new_time(world):
    quiet = 'policies: {night: {quiet_hours: {from: "08:05", to: "09:00", zone: UTC}}}'
    await world.start(UPSTREAMS + quiet)
    assert (await world.push("ann")).status == "sent"
    world.clock.ahead = -10 * MINUTE
    refused = await world.push("bob")
    assert (refused.status, int(refused.headers["Retry-After"])) == ("rejected", 50 * 60)


@pytest.mark.skipif(not stepped_clock.IS_POSSIBLE, reason="needs Linux and a C compiler")
@pytest.mark.parametrize(("store", "step"), [("sqlite", -600), ("valkey", 600)])
async def test_running_gateways_keep_their_limits_through_a_step_and_a_restart(
    rig, serve, tmp_path, store, step
):
    policies = """policies:
      paced: {match: {recipient: "+14155550101"}, rate: {max: 1, window: 1s}, on_limit: {wait: 2s}}
      capped: {match: {recipient: "+14155550123"}, quota: {max: 1, window: 5m}}"""
    clock = stepped_clock.SteppedClock(tmp_path)
    with Valkey(tmp_path / "valkey", environ=clock.environ) as valkey:
        if store == "sqlite":
            gateways = [await serve(UPSTREAMS + policies, **clock.environ).start()]
        else:
            gateways = await Fleet(serve, valkey, tmp_path).start(2, policies)
        first, last = gateways[0], gateways[-1]
        assert (await text(first, "a")).status == "sent"
        clock.step(step)
        await until(lambda: all(each.logged("the clock has stepped") for each in gateways))
        assert await last.metric("sendgate_clock_ahead_seconds") == pytest.approx(-step, abs=5)
        paced = await asyncio.gather(*(text(last, content, number="+14155550101") for content in "bc"))
        assert [each.status for each in paced] == ["sent", "sent"]

        await last.kill()
        await last.start()
        assert {(await text(each, "d")).code for each in gateways} == {429}
        assert sorted(texts(rig.sandbox.sendblue)) == ["a", "b", "c"]

        async def offset(gateway):
            now = (await gateway.admin("GET", "/api/status")).json["now"]
            return (from_datetime(datetime.fromisoformat(now)) - wall_time()) / SECOND

        assert await offset(last) == pytest.approx(0, abs=10)
        assert (await first.admin("POST", "/api/clock/reset", json={})).code == 200
        await until(lambda: last.logged("an operator has reset"))
        assert await offset(last) == pytest.approx(step, abs=10)
