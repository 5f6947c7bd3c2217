"""How many subscribers an upstream has, and how many deliveries a send to unnamed recipients may make."""

import asyncio
from collections import defaultdict
from contextlib import suppress

import structlog
from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY, MINUTE, SECOND
from gateway.config.model import Multiple
from gateway.providers.call import Call
from gateway.providers.reports import Reports
from gateway.store.base import Store
from gateway.store.vault import Vault
from gateway.sync.questions import Read, Unanswered, ask, reports_of
from gateway.upstreams import Upstream, Upstreams
from gateway.wire import Request

FRESH_FOR = MINUTE  # a count of subscribers, or of a segment
RETRY_AFTER = 10 * SECOND
PATIENCE = 2 * SECOND  # how long a send waits for a count, once it has been asked for
MOST_CACHED = 1000
MOST_AT_ONCE = 16  # questions to one upstream
LONGEST_QUEUE = 10 * SECOND  # how long a send waits for its turn to ask

_KEPT_FOR = 400 * DAY

log = structlog.get_logger()


class _Subscribers(Struct, array_like=True):
    account: str
    count: int
    at: int


class _Segment(Struct):
    size: asyncio.Task[int | None]
    asked_at: int

    def is_stale(self, now: int) -> bool:
        is_known = self.size.done() and not self.size.cancelled() and self.size.result() is not None
        return self.size.done() and now - self.asked_at >= (FRESH_FOR if is_known else RETRY_AFTER)


class Size(Struct, frozen=True):
    subscribers: int | None
    audience: int | None = None  # deliveries to recipients that the call does not name
    is_guess: bool = False


class Uncounted(Exception):
    def __init__(self, upstream: str) -> None:
        super().__init__("the number of subscribers has not been read yet, so no volume is known to be safe")
        self.policy = f"{upstream}/subscribers"


class Audiences:
    def __init__(self, store: Store, vault: Vault, upstreams: Upstreams, read: Read) -> None:
        self._store = store
        self._clock = store.clock
        self._vault = vault
        self._upstreams = upstreams
        self._read = read
        self.asks = False  # a simulation has no provider to ask
        self._subscribers: dict[str, _Subscribers] = {}
        self._asked_at: dict[str, int] = {}
        self._segments: dict[str, _Segment] = {}  # oldest first
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(MOST_AT_ONCE))
        self.counting: set[asyncio.Task[int | None]] = set()

    def subscribers(self, upstream: str) -> int | None:
        setting = self._upstreams[upstream].config.subscribers
        return self._last_good(upstream) if setting == "auto" else setting

    async def size_up(self, upstream: Upstream, call: Call, *, may_ask: bool) -> Size:
        """Raises Uncounted if a limit on the call depends on a number that has never been read.

        Without `may_ask`, it goes by what is already known and sends nothing.
        """
        is_auto = upstream.config.subscribers == "auto"
        subscribers = self._last_good(upstream.name) if is_auto else upstream.subscribers
        if is_auto and subscribers is None and self.asks and _depends_on_subscribers(upstream, call):
            subscribers = await self._first_count(upstream.name)
        if not call.audience:
            return Size(subscribers)
        size = await self._segment_size(upstream, call, may_ask and self.asks)
        # An empty segment may have gained somebody since it was counted.
        return Size(
            subscribers, max(1, (subscribers or 0) if size is None else size) * call.copies, size is None
        )

    async def refresh(self) -> int:
        """One turn of keeping `subscribers: auto` up to date. Returns how long to pause."""
        await asyncio.gather(
            *(
                self._refresh(upstream, reports)
                for upstream in self._upstreams.values()
                if upstream.config.subscribers == "auto" and (reports := reports_of(upstream))
            )
        )
        return SECOND

    def _last_good(self, upstream: str) -> int | None:
        known = self._subscribers.get(upstream)
        return known.count if known else None

    async def _first_count(self, upstream: str) -> int:
        give_up_at = self._clock.now() + PATIENCE
        while upstream not in self._subscribers and self._clock.now() < give_up_at:
            await asyncio.sleep(0.05)
        if upstream not in self._subscribers:
            raise Uncounted(upstream)
        return self._subscribers[upstream].count

    async def _refresh(self, upstream: Upstream, reports: Reports) -> None:
        name = upstream.name
        if name in self._subscribers and self._subscribers[name].account != reports.account:
            del self._subscribers[name]
        if not self._is_due(name):
            return
        # Another gateway, or this one before a restart, may have asked.
        if stored := await self._store.get(keys.subscribers(name)):
            known = msgpack.decode(stored, type=_Subscribers)
            if known.account == reports.account:
                self._subscribers[name] = known
        if not self._is_due(name):
            return
        self._asked_at[name] = self._clock.now()
        try:
            count = await self._ask_subscribers(upstream, reports)
        except Unanswered as error:
            _warn_unread(name, self._last_good(name), str(error))
            return
        known = self._subscribers[name] = _Subscribers(reports.account, count, self._clock.now())
        await self._store.transact(
            lambda tx: tx.put(keys.subscribers(name), msgpack.encode(known), tx.now + _KEPT_FOR)
        )

    def _is_due(self, upstream: str) -> bool:
        now, known = self._clock.now(), self._subscribers.get(upstream)
        return (
            now - self._asked_at.get(upstream, 0) >= RETRY_AFTER
            and now - (known.at if known else 0) >= FRESH_FOR
        )

    async def _ask_subscribers(self, upstream: Upstream, reports: Reports) -> int:
        *preferred, last = reports.ask_subscribers()
        for request in preferred:
            with suppress(Unanswered):
                return await ask(self._read, upstream, request, reports.subscribers)
        return await ask(self._read, upstream, last, reports.subscribers)

    async def _segment_size(self, upstream: Upstream, call: Call, may_ask: bool) -> int | None:
        """Concurrent sends to one audience share one question, which goes on after they have stopped waiting."""
        reports = reports_of(upstream)
        if reports is None or (request := reports.ask_audience(call)) is None:
            return None
        key = self._vault.tag(upstream.name, request.body)
        segment = self._fresh(key)
        if segment is None and may_ask:
            segment = await self._ask_in_turn(key, upstream, reports, request)
        if segment is None:
            return None
        if not segment.size.done():
            left = segment.asked_at + PATIENCE - self._clock.now()
            await asyncio.wait([segment.size], timeout=max(0, left) / SECOND)
        return segment.size.result() if segment.size.done() else None

    def _fresh(self, key: str) -> _Segment | None:
        segment = self._segments.get(key)
        return None if segment is None or segment.is_stale(self._clock.now()) else segment

    async def _ask_in_turn(
        self, key: str, upstream: Upstream, reports: Reports, request: Request
    ) -> _Segment | None:
        """A burst queues: a send that is not counted costs the whole audience, and ten of those fill the volume."""
        turns = self._turns[upstream.name]
        try:
            async with asyncio.timeout(LONGEST_QUEUE / SECOND):
                await turns.acquire()
        except TimeoutError:
            return self._fresh(key)
        if segment := self._fresh(key):  # somebody ahead has asked the same
            turns.release()
            return segment
        task = asyncio.create_task(self._count(upstream, reports, request))
        self.counting.add(task)
        task.add_done_callback(self.counting.discard)
        task.add_done_callback(lambda _: turns.release())
        self._segments.pop(key, None)
        segment = self._segments[key] = _Segment(task, self._clock.now())
        if len(self._segments) > MOST_CACHED:
            del self._segments[next(iter(self._segments))]
        return segment

    async def _count(self, upstream: Upstream, reports: Reports, request: Request) -> int | None:
        try:
            return await ask(self._read, upstream, request, reports.audience)
        except Unanswered as error:
            log.warning("a segment counts as the whole audience", upstream=upstream.name, reason=str(error))
            return None


def _depends_on_subscribers(upstream: Upstream, call: Call) -> bool:
    rules = upstream.rulebook.outbound(call.operation)
    return any(isinstance(limit.max, Multiple) for r in rules if not r.policy.shadow for limit in r.limits)


def _warn_unread(upstream: str, last_good: int | None, reason: str) -> None:
    if last_good is None:
        log.error(
            "SENDS ARE REFUSED until the number of subscribers has been read: "
            "check api_key, set organization_key, or give subscribers as a number",
            upstream=upstream,
            reason=reason,
        )
    else:
        log.warning(
            "the number of subscribers is out of date", upstream=upstream, using=last_good, reason=reason
        )
