"""The gateways' time: the store's clock, less its steps.

Windows, waits and heartbeats measure spans, so a clock that is set back or forward must not move them. Each second a
gateway compares the store's clock with its own ticking. If that has stepped, the gateway keeps its time, and stores how
far ahead that now is, for the rest of the fleet and for its own next start. The gap then closes gradually.
"""

import structlog
from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER, SECOND, wall_time
from gateway.store.base import Store, Transaction

_SMALLEST_STEP = 100
_DRIFT_TOLERATED = 2
_NOTABLE_SKEW = 5 * SECOND
# Running slow only makes limits stricter. Running fast shortens every window by as much.
_SLOWER_BY, _FASTER_BY = 0.05, 0.001

log = structlog.get_logger()


class _Agreement(Struct, frozen=True):
    since: int = 0  # by the store's clock
    ahead: int = 0  # of the store's clock, then
    is_reset: bool = False  # by an operator, so that even going back is right
    latest: int = 0  # a moment that some gateway has reached

    @property
    def terms(self) -> tuple[int, int]:
        return self.since, self.ahead

    @property
    def pace(self) -> float:
        return 1 - _SLOWER_BY if self.ahead > 0 else 1 + _FASTER_BY

    @property
    def closes_at(self) -> int:
        """The moment at which the two clocks meet."""
        return self.since + round(self.ahead / (1 - self.pace)) if self.ahead else 0

    def ahead_at(self, time: int) -> int:
        if time >= self.closes_at:
            return 0
        return self.ahead - round(max(0, time - self.since) * (1 - self.pace))


class Timekeeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._agreed = _Agreement()

    async def start(self) -> None:
        """Set a clock that nothing has relied on yet."""
        agreed = self._agreed = _decode(await self._store.get(keys.CLOCK))
        time = await self._store.time()
        self._store.clock.restart(max(time + agreed.ahead_at(time), agreed.latest))
        self._store.clock.ahead = agreed.ahead_at(time)
        if abs(skew := wall_time() - time) > _NOTABLE_SKEW:
            log.warning("this host's clock is not the store's, which is used", ahead_seconds=skew // SECOND)
        if ahead := agreed.ahead_at(time):
            log.warning("the gateway's time is still closing on the clock's", ahead_seconds=ahead / SECOND)

    async def follow(self) -> None:
        clock = self._store.clock
        if clock.now() >= self._agreed.closes_at:  # even if the store is down
            clock.set_pace(1)
        stored = _decode(await self._store.get(keys.CLOCK))
        before = clock.now()
        time = await self._store.time()
        after = clock.now()

        agreed, target = stored, time + stored.ahead_at(time)
        # The store read its clock at some moment of the round trip, so a slow answer proves little.
        error = target - min(max(target, before), after)
        # If another gateway has lived through the time that this one missed, this one's machine was paused.
        was_paused = error > 0 and stored.latest > after + _SMALLEST_STEP
        if stored.is_reset and stored.terms != self._agreed.terms:
            clock.restart(target)
        elif abs(error) > _SMALLEST_STEP and not was_paused:
            agreed = _Agreement(time, before - time)
        elif abs(error) > _DRIFT_TOLERATED:
            clock.set(clock.now() + error)
        self._adopt(agreed, time)

        def record(tx: Transaction) -> None:
            current = _decode(tx.get(keys.CLOCK))
            if current.terms == stored.terms:  # otherwise another gateway saw the step first
                tx.put(keys.CLOCK, msgpack.encode(replace(agreed, latest=max(current.latest, tx.now))), NEVER)

        await self._store.transact(record)

    async def reset(self) -> None:
        """Every gateway takes the store's time as it is, within a second."""
        time = await self._store.time()
        agreed = _Agreement(time, 0, is_reset=True, latest=time)
        await self._store.transact(lambda tx: tx.put(keys.CLOCK, msgpack.encode(agreed), NEVER))
        self._store.clock.restart(await self._store.time())
        self._adopt(agreed, time)

    def _adopt(self, agreed: _Agreement, time: int) -> None:
        clock, ahead = self._store.clock, agreed.ahead_at(time)
        if abs(step := self._agreed.ahead_at(time) - ahead) > _SMALLEST_STEP:
            if agreed.is_reset:
                log.warning("an operator has reset the gateway's time", seconds=-step / SECOND)
            else:
                log.warning(
                    f"the clock has stepped {'forward' if step > 0 else 'back'}; the gateway keeps its own time",
                    seconds=abs(step) / SECOND,
                    ahead_seconds=ahead / SECOND,
                )
        self._agreed, clock.ahead = agreed, ahead
        clock.set_pace(agreed.pace if ahead else 1)


def _decode(stored: bytes | None) -> _Agreement:
    return msgpack.decode(stored, type=_Agreement) if stored else _Agreement()
