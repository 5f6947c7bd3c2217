"""Keeping an attempt's entries on rates at the moment the provider saw it, which may be later than it was charged."""

import asyncio
from contextlib import suppress

from msgspec import Struct

from gateway.clock import SECOND, Clock
from gateway.delivery.attempts.health import Health
from gateway.ledger import Entry
from gateway.policy.checks import Check
from gateway.policy.kinds import PACING_MARGIN
from gateway.store.base import Store, StoreUnavailable, Transaction
from gateway.tasks import Tasks

# An admission is good for this long. A gateway that was frozen, or a slow handshake, has to ask again.
FRESH_FOR = SECOND

_OWN_LATENESS = 25  # the part of PACING_MARGIN that is not the network's
_LONGEST_TRANSIT = SECOND  # a slower answer is put down to the provider's work, not to a late arrival
_STEP = 10  # late arrivals move by multiples of this, so that many make one write
_SECONDS_GATHERED = 0.02


class Corrections:
    """Gathered for a moment, so that a busy gateway makes few writes."""

    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store = store
        self._tasks = tasks
        self._weights: dict[tuple[tuple[str, ...], int, int], int] = {}

    def add(self, entries: list[Entry]) -> None:
        if entries and not self._weights:
            self._tasks.spawn(self._flush_soon())
        for entry in entries:
            place = (tuple(entry.keys), entry.stamp, entry.expires)
            self._weights[place] = self._weights.get(place, 0) + entry.weight

    async def flush(self) -> None:
        weights, self._weights = self._weights, {}

        def enter(tx: Transaction) -> None:
            for (keys, stamp, expires), weight in sorted(weights.items(), key=lambda item: -item[1]):
                if weight:
                    tx.enter(Entry(list(keys), stamp, weight, expires))

        if weights:
            with suppress(StoreUnavailable):  # nothing is admitted meanwhile, and a rate's entries are brief
                await self._store.transact(enter)

    async def _flush_soon(self) -> None:
        await asyncio.sleep(_SECONDS_GATHERED)
        await self.flush()


class Timing(Struct, gc=False):
    clock: Clock
    corrections: Corrections
    checks: list[Check]
    rates: list[Entry]
    admitted_at: int
    counted_at: int
    written_at: int | None = None
    was_stale: bool = False

    def may_write(self) -> bool:
        now = self.clock.now()
        if (lateness := now - self.admitted_at) > FRESH_FOR:
            self.was_stale = True
            return False
        if lateness > _OWN_LATENESS:
            self._count_from(now)
        self.written_at = now
        return True

    def answered(self, health: Health, now: int) -> None:
        if self.written_at is not None and self.rates:
            delay = health.excess_latency(now - self.written_at, now)
            if self.written_at + delay > self.counted_at + PACING_MARGIN:
                self._count_from(self.written_at + min(delay, _LONGEST_TRANSIT) - PACING_MARGIN)

    async def refund(self) -> None:
        self.corrections.add([entry.refund() for entry in self.rates])
        await self.corrections.flush()

    def _count_from(self, moment: int) -> None:
        is_paced = any(check.action.kind in ("wait", "defer") for check in self.checks)
        if is_paced and self.rates and moment > self.counted_at:
            shift = -((self.counted_at - moment) // _STEP) * _STEP
            moved = [Entry(e.keys, e.stamp + shift, e.weight, e.expires + shift) for e in self.rates]
            self.corrections.add([*map(Entry.refund, self.rates), *moved])
            self.rates, self.counted_at = moved, self.counted_at + shift
