"""How many subscribers an upstream has, and how many deliveries a send to unnamed recipients may make."""

import asyncio
from collections import defaultdict
from contextlib import suppress

import structlog
from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY, MINUTE, SECOND
from gateway.config.model import Multiple
from gateway.delivery import answers
from gateway.delivery.context import Context, Route
from gateway.delivery.job import Job
from gateway.delivery.ports import Result
from gateway.delivery.reading.readings import Read, Unanswered, ask, reports_of
from gateway.providers.reports import Reports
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


class Audiences:
    def __init__(self, ctx: Context, read: Read) -> None:
        self._ctx = ctx
        self._read = read
        self.asks = False  # a simulation has no provider to ask
        self._subscribers: dict[str, _Subscribers] = {}
        self._asked_at: dict[str, int] = {}
        self._segments: dict[str, _Segment] = {}  # oldest first
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(MOST_AT_ONCE))
        self.counting: set[asyncio.Task[int | None]] = set()

    def subscribers(self, upstream: str) -> int | None:
        setting = self._ctx.routes[upstream].upstream.subscribers
        return self._last_good(upstream) if setting == "auto" else setting

    async def size_up(self, job: Job, *, may_ask: bool = False) -> Result | None:
        """Returns a refusal if a limit on the job depends on a number that has never been read.

        Without `may_ask`, it goes by what is already known and sends nothing.
        """
        subscribers = job.route.upstream.subscribers
        if subscribers != "auto":
            job.subscribers = subscribers
        else:
            job.subscribers = self._last_good(job.route.name)
            if job.subscribers is None and self.asks and _depends_on_subscribers(job):
                job.subscribers = await self._first_count(job.route.name)
                if job.subscribers is None:
                    return self._refusal(job.route)
        if job.call.audience:
            size = await self._segment_size(job, may_ask and self.asks)
            job.cost_is_guessed = size is None
            # An empty segment may have gained somebody since it was counted.
            job.audience = max(1, (job.subscribers or 0) if size is None else size) * job.call.copies
        return None

    async def refresh(self) -> int:
        """One turn of keeping `subscribers: auto` up to date. Returns how long to pause."""
        await asyncio.gather(
            *(
                self._refresh(route, reports)
                for route in self._ctx.routes.values()
                if route.upstream.subscribers == "auto" and (reports := reports_of(route))
            )
        )
        return SECOND

    def _last_good(self, upstream: str) -> int | None:
        known = self._subscribers.get(upstream)
        return known.count if known else None

    async def _first_count(self, upstream: str) -> int | None:
        give_up_at = self._ctx.clock.now() + PATIENCE
        while upstream not in self._subscribers and self._ctx.clock.now() < give_up_at:
            await asyncio.sleep(0.05)
        return self._last_good(upstream)

    def _refusal(self, route: Route) -> Result:
        now, policy = self._ctx.clock.now(), f"{route.name}/subscribers"
        reason = "the number of subscribers has not been read yet, so no volume is known to be safe"
        self._ctx.observer.decided({policy: "rejected"})
        return answers.refusal(route.adapter, 503, reason, policy=policy, until=now + RETRY_AFTER, now=now)

    async def _refresh(self, route: Route, reports: Reports) -> None:
        ctx, name = self._ctx, route.name
        if name in self._subscribers and self._subscribers[name].account != reports.account:
            del self._subscribers[name]
        if not self._is_due(name):
            return
        # Another gateway, or this one before a restart, may have asked.
        if stored := await ctx.store.get(keys.subscribers(name)):
            known = msgpack.decode(stored, type=_Subscribers)
            if known.account == reports.account:
                self._subscribers[name] = known
        if not self._is_due(name):
            return
        self._asked_at[name] = ctx.clock.now()
        try:
            count = await self._ask_subscribers(route, reports)
        except Unanswered as error:
            _warn_unread(name, self._last_good(name), str(error))
            return
        known = self._subscribers[name] = _Subscribers(reports.account, count, ctx.clock.now())
        await ctx.store.transact(
            lambda tx: tx.put(keys.subscribers(name), msgpack.encode(known), tx.now + _KEPT_FOR)
        )

    def _is_due(self, upstream: str) -> bool:
        now, known = self._ctx.clock.now(), self._subscribers.get(upstream)
        return (
            now - self._asked_at.get(upstream, 0) >= RETRY_AFTER
            and now - (known.at if known else 0) >= FRESH_FOR
        )

    async def _ask_subscribers(self, route: Route, reports: Reports) -> int:
        *preferred, last = reports.ask_subscribers()
        for request in preferred:
            with suppress(Unanswered):
                return await ask(self._read, route, request, reports.subscribers)
        return await ask(self._read, route, last, reports.subscribers)

    async def _segment_size(self, job: Job, may_ask: bool) -> int | None:
        """Concurrent sends to one audience share one question, which goes on after they have stopped waiting."""
        reports = reports_of(job.route)
        if reports is None or (request := reports.ask_audience(job.call)) is None:
            return None
        key = self._ctx.vault.tag(job.route.name, request.body)
        segment = self._fresh(key)
        if segment is None and may_ask:
            segment = await self._ask_in_turn(key, job.route, reports, request)
        if segment is None:
            return None
        if not segment.size.done():
            left = segment.asked_at + PATIENCE - self._ctx.clock.now()
            await asyncio.wait([segment.size], timeout=max(0, left) / SECOND)
        return segment.size.result() if segment.size.done() else None

    def _fresh(self, key: str) -> _Segment | None:
        segment = self._segments.get(key)
        return None if segment is None or segment.is_stale(self._ctx.clock.now()) else segment

    async def _ask_in_turn(
        self, key: str, route: Route, reports: Reports, request: Request
    ) -> _Segment | None:
        """A burst queues: a send that is not counted costs the whole audience, and ten of those fill the volume."""
        turns = self._turns[route.name]
        try:
            async with asyncio.timeout(LONGEST_QUEUE / SECOND):
                await turns.acquire()
        except TimeoutError:
            return self._fresh(key)
        if segment := self._fresh(key):  # somebody ahead has asked the same
            turns.release()
            return segment
        task = asyncio.create_task(self._count(route, reports, request))
        self.counting.add(task)
        task.add_done_callback(self.counting.discard)
        task.add_done_callback(lambda _: turns.release())
        self._segments.pop(key, None)
        segment = self._segments[key] = _Segment(task, self._ctx.clock.now())
        if len(self._segments) > MOST_CACHED:
            del self._segments[next(iter(self._segments))]
        return segment

    async def _count(self, route: Route, reports: Reports, request: Request) -> int | None:
        try:
            return await ask(self._read, route, request, reports.audience)
        except Unanswered as error:
            log.warning("a segment counts as the whole audience", upstream=route.name, reason=str(error))
            return None


def _depends_on_subscribers(job: Job) -> bool:
    rules = job.route.rulebook.outbound(job.call.operation)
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
