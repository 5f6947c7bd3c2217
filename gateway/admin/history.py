"""`/api/history`: how many messages came to each status, over time, for all the gateways that share the store.

Every count is kept at three resolutions, the finer for less long, so the space is the same at any traffic. A running
gateway writes each slot even if nothing happened in it: a slot that is missing is not known, and is never shown as 0.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from aiohttp import web
from msgspec import Struct, msgpack

from gateway import keys
from gateway.admin import exchange
from gateway.admin.exchange import answer, moment
from gateway.admin.write_behind import WriteBehind
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.delivery.ports import RequestObserver
from gateway.message.record import Message
from gateway.store.base import Store, Transaction

OUTCOMES = ("sent", "replayed", "deferred", "undeliverable", "rejected", "failed", "unknown", "cancelled")
FINEST = 5 * SECOND

_SLOTS_IN_A_PAGE = 60
_MOST_POINTS = 150
_STEPS = (
    *(seconds * SECOND for seconds in (5, 10, 30)),
    *(minutes * MINUTE for minutes in (1, 2, 5, 10, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 6, 12, 24)),
)
_ONLY_RUNNING = ""  # in place of an outcome

Page = dict[int, dict[str, int]]  # by each slot's start
_decode = msgpack.Decoder(Page).decode


class Resolution(NamedTuple):
    slot: int
    kept_for: int

    @property
    def page(self) -> int:
        return self.slot * _SLOTS_IN_A_PAGE


# Every time zone's midnight falls on a quarter of an hour.
RESOLUTIONS = (Resolution(FINEST, 2 * HOUR), Resolution(MINUTE, 3 * DAY), Resolution(15 * MINUTE, 92 * DAY))


class Series(Struct):
    since: int
    until: int
    step: int
    points: dict[int, Counter[str]]  # by their starts, oldest first; none where no gateway ran


class History(RequestObserver):
    def __init__(self, store: Store) -> None:
        self._store = store
        self._behind = WriteBehind[tuple[int, str]](store, _add)
        self._last_slot = 0

    def settled(self, message: Message) -> None:
        self._behind.counts[(message.updated or message.created) // FINEST, message.status] += 1

    def replayed(self) -> None:
        self._behind.counts[self._store.clock.now() // FINEST, "replayed"] += 1

    async def turn(self) -> int:
        self._note_running()
        await self._behind.flush()
        return SECOND

    async def catch_up(self) -> None:
        self._note_running()
        await self._behind.catch_up()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/history", self._answer)]

    async def between(self, since: int, until: int) -> Series:
        """Widened to whole slots of the finest resolution that reaches back so far, and cut to what is kept."""
        await self.catch_up()
        now = self._store.clock.now()
        until = min(until, now + 1)
        since = min(max(since, now - RESOLUTIONS[-1].kept_for), until)
        reaching = [each for each in RESOLUTIONS if since >= now - each.kept_for] or [RESOLUTIONS[-1]]
        step = next(s for s in _STEPS if s % reaching[0].slot == 0 and s * _MOST_POINTS >= until - since)
        slot, page = reaching[0].slot, reaching[0].page
        since, until = since // slot * slot, -(-until // slot) * slot

        names = [keys.history(slot, start) for start in range(since // page * page, until, page)]
        pages = await self._store.transact(lambda tx: tx.get_many(names))
        points: defaultdict[int, Counter[str]] = defaultdict(Counter)
        for stored in pages.values():
            for start, counts in _decode(stored).items():
                if since <= start < until:
                    points[max(since, start // step * step)].update(counts)
        return Series(since, until, step, dict(sorted(points.items())))

    async def _answer(self, request: web.Request) -> web.Response:
        now = self._store.clock.now()
        since, until = exchange.time_range(exchange.query(request, ("since", "until")), now)
        series = await self.between(since or min(until, now) - DAY, until)
        return answer(
            {
                "since": moment(series.since),
                "until": moment(series.until),
                "step_seconds": series.step // SECOND,
                "points": [
                    {"at": moment(at)} | {outcome: counts[outcome] for outcome in OUTCOMES}
                    for at, counts in series.points.items()
                ],
            }
        )

    def _note_running(self) -> None:
        if (slot := self._store.clock.now() // FINEST) != self._last_slot:
            self._behind.counts[slot, _ONLY_RUNNING] = 0
            self._last_slot = slot


def _add(tx: Transaction, counts: Mapping[tuple[int, str], int]) -> None:
    for resolution in RESOLUTIONS:
        pages: dict[int, Page] = {}
        for (slot, outcome), count in counts.items():
            at = slot * FINEST
            if (start := at - at % resolution.page) not in pages:
                stored = tx.get(keys.history(resolution.slot, start))
                pages[start] = _decode(stored) if stored else {}
            found = pages[start].setdefault(at - at % resolution.slot, {})
            if count:
                found[outcome] = found.get(outcome, 0) + count
        for start, page in pages.items():
            expires = start + resolution.page + resolution.kept_for
            tx.put(keys.history(resolution.slot, start), msgpack.encode(page), expires)
