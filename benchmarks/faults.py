"""Break things under load, then count what the providers received.

    python -m benchmarks.faults                  every scenario
    python -m benchmarks.faults sqlite           50 rounds of kill -9 on one gateway
    python -m benchmarks.faults --verify 5       with `unknown: verify`, identical texts, and a list that lags 5 s

Exits with 1 if a promise was broken, except in an abrupt failover without `durability: replicated`.
"""

import asyncio
import gc
import os
import random
import resource
import signal
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, fields
from pathlib import Path

import aiohttp
import apsw
import click
import uvloop

from benchmarks.fault_load import (
    ADDED,
    LOWER_CAP,
    POLICIES,
    SPACING,
    UPSTREAMS,
    WITH_VERIFY,
    Load,
    Tally,
    changed,
    tally,
    with_credentials,
)
from gateway import keys
from gateway.clock import SECOND, Clock
from gateway.config import load
from gateway.journal.messages import Journal
from gateway.sandbox import Sandbox
from gateway.store import open_store
from gateway.store.vault import open_vault
from gateway.upkeep import HEARTBEAT_LASTS
from gateway.upstreams import Upstreams
from tests.support.cluster import cluster
from tests.support.fleet import until_ready
from tests.support.processes import Serve
from tests.support.rig import policy_file, until
from tests.support.stepped_clock import SteppedClock
from tests.support.valkey import Valkey, wait_until, watched

# Throughout, so that some messages are always in the middle of an attempt, and some of a retry.
_EVERYDAY_FAULTS = {"latency": 0.05, "error_after": 0.01, "unavailable": 0.01, "retry_after": 0}
_OUTAGES = ("error_before", "error_after", "drop_after", "hang_after", "html_before", "throttle")
_RECOVERY_SECONDS = 3
_CLOCK_STEP = 600  # seconds
_DRAIN_SECONDS = 180
_NICENESS = 10


class Gateway(Serve):
    async def start(self):
        """It gives way to the sandbox, which is the judge and must see each arrival on time."""
        await super().start()
        os.setpriority(os.PRIO_PROCESS, self.process.pid, _NICENESS)


class Stage:
    """Gateways, their store and the sandbox, and what can be done to them."""

    def __init__(self, gateways, valkey, sandbox, traffic, rng, clock=None):
        self.gateways, self.valkey, self.sandbox, self.rng = gateways, valkey, sandbox, rng
        self.traffic, self.clock = traffic, clock

    async def kill_gateway(self):
        gateway = self.rng.choice(self.gateways)
        await gateway.kill()
        await gateway.start()

    async def freeze_gateway(self):
        """Until the others have taken it for dead."""
        await self._freeze_gateway(HEARTBEAT_LASTS / SECOND + 4)

    async def stall_gateway(self):
        await self._freeze_gateway(self.rng.uniform(0.2, 3))

    async def _freeze_gateway(self, seconds):
        gateway = self.rng.choice(self.gateways)
        gateway.signal(signal.SIGSTOP)
        await asyncio.sleep(seconds)
        gateway.signal(signal.SIGCONT)

    async def restart_valkey(self):
        await asyncio.to_thread(self.valkey.restart)

    async def freeze_valkey(self):
        self.valkey.freeze()
        await asyncio.sleep(self.rng.uniform(0.5, 3))
        self.valkey.thaw()

    async def kill_primary(self):
        self.valkey.primary.kill()
        await asyncio.to_thread(self.valkey.note_failover)

    async def freeze_primary(self):
        """It wakes once it has been replaced, and runs what it was sent meanwhile."""
        (old := self.valkey.primary).freeze()
        await asyncio.to_thread(self.valkey.note_failover)
        old.thaw()

    async def depose_primary(self):
        """The old primary stays up, and takes writes until it or the gateways hear of the new one."""
        await asyncio.to_thread(self.valkey.force_failover)
        await asyncio.to_thread(self.valkey.note_failover)

    async def switch_primary(self):
        """A planned failover, as docs/fleet.md advises."""
        self.valkey.primary.call("CLIENT", "PAUSE", 30_000, "WRITE")
        await asyncio.to_thread(self.valkey.wait_for_replica)
        await self.depose_primary()

    async def restore_replica(self):
        """The old primary becomes the new one's replica."""
        if not self.valkey.replica.is_running():
            await asyncio.to_thread(self.valkey.replica.start)
        await asyncio.to_thread(wait_until, self.valkey.can_fail_over, 60)
        for gateway in self.gateways:
            await until_ready(gateway)

    async def move_slot(self):
        """To another node, and back."""
        ends = self.valkey.primary, self.valkey.others[0]
        for source, target in (ends, ends[::-1]):
            self.valkey.begin_move(source, target)
            await asyncio.to_thread(self.valkey.finish_move, source, target)
            await asyncio.sleep(2)

    async def rotate_key(self):
        """The provider refuses the old one while messages wait. Then each gateway's file gets the new one."""
        old, new = self.sandbox.sendblue.settings.api_key, f"key-{self.rng.getrandbits(32)}"

        async def some_are_held():
            await asyncio.sleep(0.2)
            return any(
                [await self.gateways[0].metric("sendgate_held_messages", upstream=u) for u in UPSTREAMS]
            )

        await asyncio.sleep(2 * SPACING)  # for the outbox to fill
        self.sandbox.onesignal.settings.api_key = self.sandbox.sendblue.settings.api_key = new
        await until(some_are_held)
        await self._roll_out(lambda text: text.replace(old, new))

    async def change_policies(self):
        """Callers use the new upstream from the start, and for a while only some gateways have it."""
        self.traffic.uses_added = True
        await self._roll_out(changed, pause=2 * SPACING)
        self.traffic.cap = LOWER_CAP

    async def _roll_out(self, edit, pause=1):
        for gateway in self.gateways:
            reloads = len(gateway.logged("reloaded"))
            gateway.path.write_text(edit(gateway.path.read_text()))
            await until(lambda g=gateway, before=reloads: len(g.logged("reloaded")) > before)
            await asyncio.sleep(pause)

    async def fill_store(self):
        """Up to its reserve."""
        await self._limit_store(0.97)

    async def overfill_store(self):
        """Its reserve too, so that no write succeeds."""
        await self._limit_store(0.001)

    async def _limit_store(self, share_of_use):
        """SQLite meets a limit on the size of its process's files, which fails a write as a full disk does."""
        gateway = self.gateways[0]
        if self.valkey:
            memory = self.valkey.call("INFO")
            used = memory["used_memory"] - memory["mem_not_counted_for_evict"]
        else:
            with closing(apsw.Connection(str(gateway.path.with_suffix(".db")))) as db:
                used = db.pragma("page_count") * db.pragma("page_size")
        self._set_limit(max(1, round(used * share_of_use)))
        await until_ready(gateway, 503)
        await asyncio.sleep(3)
        self._set_limit(None)
        await until_ready(gateway)

    def _set_limit(self, size):
        if self.valkey:
            self.valkey.call("CONFIG", "SET", "maxmemory", size or 0)
        else:
            limits = size or resource.RLIM_INFINITY, resource.RLIM_INFINITY
            resource.prlimit(self.gateways[0].process.pid, resource.RLIMIT_FSIZE, limits)

    async def step_clock_back(self):
        await self._step_clock(-_CLOCK_STEP)

    async def step_clock_forward(self):
        await self._step_clock(_CLOCK_STEP)

    async def _step_clock(self, seconds):
        """Valkey's, or with SQLite the gateway's own."""
        gateway = self.gateways[0]
        noticed = len(gateway.logged("the clock has stepped"))
        self.clock.step(seconds)
        await until(lambda: len(gateway.logged("the clock has stepped")) > noticed)
        await asyncio.sleep(3)

    async def break_provider(self):
        outage = self.rng.choice(_OUTAGES)
        self.set_provider_faults(**{outage: self.rng.choice((0.5, 1))}, retry_after=1)
        await asyncio.sleep(2)
        self.set_provider_faults(**_EVERYDAY_FAULTS)

    def set_provider_faults(self, **faults):
        for provider in UPSTREAMS.values():
            self.sandbox.standins[provider].faults.clear()
            self.sandbox.standins[provider].faults.update(**faults)


@dataclass(frozen=True)
class Scenario:
    store: str  # sqlite, valkey, sentinel or cluster
    faults: list[Callable[[Stage], Awaitable[None]]]
    loses_writes: bool = False
    is_replicated: bool = False

    @property
    def steps_clock(self):
        return not {Stage.step_clock_back, Stage.step_clock_forward}.isdisjoint(self.faults)


_FULL = [Stage.fill_store, Stage.overfill_store] * 2
_BACK, _FORWARD = (
    [step, Stage.kill_gateway, step] for step in (Stage.step_clock_back, Stage.step_clock_forward)
)

_FAILOVERS = {"kill": Stage.kill_primary, "freeze": Stage.freeze_primary, "depose": Stage.depose_primary}

SCENARIOS = {
    "kill-gateways": Scenario("valkey", [Stage.kill_gateway] * 10),
    "freeze-gateways": Scenario("valkey", [Stage.stall_gateway, Stage.freeze_gateway] * 3),
    "restart-valkey": Scenario("valkey", [Stage.restart_valkey] * 10),
    "freeze-valkey": Scenario("valkey", [Stage.freeze_valkey] * 8),
    "break-provider": Scenario("valkey", [Stage.break_provider] * 8),
    "kill-primary": Scenario("sentinel", [Stage.kill_primary], loses_writes=True),
    "depose-primary": Scenario("sentinel", [Stage.depose_primary], loses_writes=True),
    "switch-primary": Scenario("sentinel", [Stage.switch_primary]),
    **{
        f"{store}-{name}": Scenario(store, [failover, Stage.restore_replica] * 2, is_replicated=True)
        for store in ("sentinel", "cluster")
        for name, failover in _FAILOVERS.items()
    },
    "move-slot": Scenario("cluster", [Stage.move_slot] * 2),
    "rotate-key": Scenario("valkey", [Stage.rotate_key] * 2),
    "change-policies": Scenario("valkey", [Stage.change_policies]),
    "sqlite": Scenario("sqlite", [Stage.kill_gateway] * 50),
    "full-disk": Scenario("sqlite", _FULL),
    "full-valkey": Scenario("valkey", _FULL),
    "host-back": Scenario("sqlite", _BACK),
    "host-forward": Scenario("sqlite", _FORWARD),
    "valkey-back": Scenario("valkey", _BACK),
    "valkey-forward": Scenario("valkey", _FORWARD),
}


async def run(
    scenario: Scenario, folder: Path, *, rate: float, seed: int, list_lag: float | None = None
) -> dict[str, Tally]:
    """With a `list_lag`, Sendblue's unknown messages are verified."""
    rng, verifies = random.Random(seed), list_lag is not None
    async with AsyncExitStack() as stack:
        sandbox = await stack.enter_async_context(Sandbox(seed=seed))
        sandbox.onesignal.settings.plan = sandbox.sendblue.settings.plan = "unlimited"
        sandbox.sendblue.settings.list_lag = list_lag or 0
        http = await stack.enter_async_context(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        clock = SteppedClock(folder) if scenario.steps_clock else None
        valkey, stepped = None, clock.environ if clock else {}
        if scenario.store == "valkey":
            valkey = stack.enter_context(Valkey(folder / "valkey", aof="always", environ=stepped))
        elif scenario.store == "sentinel":
            valkey = stack.enter_context(watched(folder, sentinels=3, aof="always"))
        elif scenario.store == "cluster":
            valkey = stack.enter_context(cluster(folder, node_timeout=2000, aof="always"))

        policies, environ = WITH_VERIFY if verifies else POLICIES, {"SANDBOX": sandbox.url}
        if Stage.rotate_key in scenario.faults:
            sandbox.onesignal.settings.api_key = sandbox.sendblue.settings.api_key = "first-key"
            policies = with_credentials(policies, "first-key")
        if valkey:
            durability = "replicated" if scenario.is_replicated else "process"
            policies = f'store: {{url: "{valkey.url}", durability: {durability}}}{policies}'
        paths = [
            folder / f"{name}.yaml" for name in (("first", "second", "third") if valkey else ("sendgate",))
        ]
        for path in paths:
            path.write_text(policy_file(policies))
        gateways = [Gateway(path, http, environ | ({} if valkey else stepped)) for path in paths]
        for gateway in gateways:
            stack.push_async_callback(gateway.kill)
        await asyncio.gather(*(gateway.start() for gateway in gateways))

        traffic, stop = Load(gateways, http, rng, identical=verifies), asyncio.Event()
        stage = Stage(gateways, valkey, sandbox, traffic, rng, clock)
        stage.set_provider_faults(**_EVERYDAY_FAULTS)
        stack.callback(asyncio.create_task(_note_lags(lags := [])).cancel)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(traffic.run(rate, stop))
            for fault in scenario.faults:
                await asyncio.sleep(rng.uniform(0.5, 2))
                await fault(stage)
            await asyncio.sleep(_RECOVERY_SECONDS)
            stop.set()

        doubts = await _unknown_once_drained(load(paths[0], environ))
        if added := doubts.get(ADDED):
            doubts["imessage"] = doubts["imessage"][0] | added[0], doubts["imessage"][1] + added[1]
        return {
            provider: tally(upstream, traffic.messages, sandbox.standins[provider], *doubts[upstream], lags)
            for upstream, provider in UPSTREAMS.items()
        }


async def _note_lags(lags: list[float]) -> None:
    """The sandbox runs in this process. While that is kept waiting, it records arrivals late, and so bunched."""
    loop = asyncio.get_running_loop()
    while True:
        due = loop.time() + 0.01
        await asyncio.sleep(0.01)
        lags.append(loop.time() - due)


async def _unknown_once_drained(config) -> dict[str, tuple[dict[str, str], int]]:
    """For each upstream, the ids that the delivery log lists as unknown, and why; and how many were until sent."""
    store = await open_store(config.store, Clock(), exclusive=False)

    async def is_drained():
        await asyncio.sleep(0.2)
        logs = [
            keys.log(upstream, status) for upstream in config.upstreams for status in ("deferred", "sending")
        ]
        return not await store.transact(lambda tx: tx.fronts([*logs, *map(keys.searches, config.upstreams)]))

    async def logged(upstream, status):
        ids = await store.members(keys.log(upstream, status), limit=10**6)
        return await store.transact(lambda tx: journal.load_many(tx, ids))

    async def unknown(upstream):
        sent = await logged(upstream, "sent")
        verified = sum(any(step.event == "look-up" for step in each.timeline) for each in sent)
        return {each.id: each.reason for each in await logged(upstream, "unknown")}, verified

    try:
        vault = await open_vault(store, config.store.key_file)
        journal = Journal(vault, Upstreams(config, vault.tag))
        try:
            await until(is_drained, timeout=_DRAIN_SECONDS)
        except TimeoutError:
            stuck = [
                m for name in config.upstreams for s in ("deferred", "sending") for m in await logged(name, s)
            ]
            raise SystemExit(f"{len(stuck)} messages never left the outbox, such as {stuck[:3]}") from None
        return {upstream: await unknown(upstream) for upstream in config.upstreams}
    finally:
        await store.close()


def breaches(counts: Tally) -> dict[str, list]:
    return {name: value for name, value in vars(counts).items() if isinstance(value, list) and value}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*SCENARIOS]))
@click.option("--rate", default=50.0, show_default=True, help="Messages offered a second.")
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--verbose", is_flag=True, help="Say why messages are unknown, and list those that broke a promise."
)
@click.option(
    "--verify", "list_lag", type=float, metavar="LAG", help="Verify, with a list that lags LAG seconds."
)
def main(names, rate, seed, verbose, list_lag):
    def print_row(scenario, provider, cells):
        click.echo(f"{scenario:16}{provider:10}" + "".join(f"{cell:>13}" for cell in cells))

    print_row("scenario", "provider", [column.name for column in fields(Tally)])
    is_broken = False
    gc.disable()  # its pauses would make the sandbox late
    for name in names or SCENARIOS:
        gc.collect()
        with tempfile.TemporaryDirectory() as folder:
            tallies = uvloop.run(run(SCENARIOS[name], Path(folder), rate=rate, seed=seed, list_lag=list_lag))
        for provider, counts in tallies.items():
            print_row(name, provider, [v if isinstance(v, int) else len(v) for v in vars(counts).values()])
            is_broken |= bool(breaches(counts)) and not SCENARIOS[name].loses_writes
            if verbose:
                for reason, count in Counter(counts.unknown.values()).most_common():
                    click.echo(f"  unknown: {count} x {reason}")
                for breach, messages in breaches(counts).items():
                    click.echo("\n".join(f"  {breach}: {message}" for message in messages))
    raise SystemExit(is_broken)


if __name__ == "__main__":
    main()
