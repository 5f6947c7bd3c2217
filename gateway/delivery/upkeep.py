"""What a running gateway does between requests."""

import asyncio
import itertools
from hashlib import sha256

import msgspec
import structlog

from gateway import keys
from gateway.clock import DAY, NEVER, SECOND, wall_time
from gateway.config.model import Calendar, Config
from gateway.delivery import recovery
from gateway.delivery.context import Context
from gateway.delivery.outbox import Outbox
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, StoreUnavailable, Transaction

# A gateway that has been silent for this long is taken for dead, and its messages are taken over.
HEARTBEAT_LASTS = 10 * SECOND

_BEATS_PER_ORPHAN_CHECK = 3
_TIME_TO_REPORT_BACK = 3 * SECOND
_CLOCK_TOLERANCE = 2
_NOTABLE_SKEW = 5 * SECOND
_LONGEST_PERIOD = {"hour": DAY // 24, "day": DAY + DAY // 24, "week": 8 * DAY, "month": 32 * DAY}

log = structlog.get_logger()


class Upkeep:
    def __init__(self, ctx: Context, outbox: Outbox, spare: Store, *, follows_store_time: bool) -> None:
        self._ctx = ctx
        self._outbox = outbox
        self._spare = spare
        self._follows_store_time = follows_store_time
        self._applied: Config | None = None
        self._has_set_clock = False
        self._adopt_from = 0
        self.store_is_up = True

    async def beat(self) -> None:
        def announce(tx: Transaction) -> bytes | None:
            tx.put(keys.heartbeat(ctx.instance), b"alive", tx.now + HEARTBEAT_LASTS)
            return ctx.vault.offer_keyring(tx)

        ctx = self._ctx
        keyring = await ctx.store.transact(announce)
        if keyring is None or ctx.vault.follow(keyring):
            log.error(
                "the store has lost its data: counts, keys, opt-outs, pauses and the outbox start again"
            )

    async def keep_beating(self) -> None:
        """On its own, so that no slow chore can make a living gateway look dead."""
        while True:
            await asyncio.sleep(1)
            try:
                await self.set_clock()
                await self.beat()
            except StoreUnavailable as error:
                if self.store_is_up:
                    log.error("the store is unavailable", reason=str(error))
                self.store_is_up = False
            else:
                if not self.store_is_up:
                    log.info("the store is available again")
                    # An outage silences every heartbeat, and holds up the record of what was sent meanwhile.
                    self._adopt_from = self._ctx.clock.now() + _TIME_TO_REPORT_BACK
                self.store_is_up = True
                self._outbox.wake()  # for what other gateways have deferred

    async def keep_house(self) -> None:
        ctx = self._ctx
        for turn in itertools.count():
            try:
                await self._spare.sweep()
                may_adopt = self.store_is_up and ctx.clock.now() >= self._adopt_from
                if may_adopt and turn % _BEATS_PER_ORPHAN_CHECK == 0:
                    await recovery.adopt_orphans(ctx)
                await self.follow_policies()
                await ctx.catalog.flush()
                await ctx.store.sweep()
            except StoreUnavailable:
                pass  # the heartbeat reports it
            except Exception:
                log.exception("upkeep failed")
            await asyncio.sleep(1)

    async def set_clock(self) -> None:
        """All gateways take their time from the store, so a host's own clock does not matter."""
        if not self._follows_store_time:
            return
        clock, loop = self._ctx.clock, asyncio.get_running_loop()
        asked = loop.time()
        time = await self._ctx.store.time()
        round_trip = round((loop.time() - asked) * SECOND)
        if not self._has_set_clock:
            self._has_set_clock = True
            clock.restart(time)
            if abs(skew := wall_time() - time) > _NOTABLE_SKEW + round_trip:
                log.warning(
                    "this host's clock is not the store's, which is used", ahead_seconds=skew // SECOND
                )
        # The true time is between `time` and a round trip later. A slow answer proves little.
        if not time - _CLOCK_TOLERANCE <= clock.now() <= time + round_trip + _CLOCK_TOLERANCE:
            clock.set(min(max(clock.now(), time), time + round_trip))

    async def follow_policies(self) -> None:
        """Bring what is stored into line with policies that have changed, by a reload or across a restart."""
        ctx = self._ctx
        if (config := ctx.config) is self._applied:
            return
        await self._prolong_ledgers()
        digest = _digest(config)
        if await ctx.store.get(keys.POLICY_DIGEST) != digest:
            await self._outbox.judge_all_again()
            await ctx.store.transact(lambda tx: tx.put(keys.POLICY_DIGEST, digest, NEVER))
        self._applied = config

    async def _prolong_ledgers(self) -> None:
        store = self._ctx.store
        windows = {rule.policy.name: _longest_window(rule) for rule in self._ctx.rules() if rule.limits}

        stored = await store.get(keys.POLICY_WINDOWS)
        for name, before in (msgspec.msgpack.decode(stored) if stored else {}).items():
            if windows.get(name, 0) > before:
                await store.prolong(keys.ledger_prefix(name), windows[name] - before)
        # Last, so that a crash repeats the work. Keeping an entry too long does not make it count for longer.
        await store.transact(lambda tx: tx.put(keys.POLICY_WINDOWS, msgspec.msgpack.encode(windows), NEVER))


def _longest_window(rule: Rule) -> int:
    window = rule.limits[-1].window
    return _LONGEST_PERIOD[window.every] if isinstance(window, Calendar) else window


def _digest(config: Config) -> bytes:
    """Of every setting that could change a deferred message's fate."""
    upstreams = [
        (u.name, u.provider, u.policies, u.pool, u.verified, u.subscribers, u.reserve)
        for u in config.upstreams.values()
    ]
    return sha256(
        msgspec.json.encode([config.policies, upstreams], enc_hook=str, order="deterministic")
    ).digest()
