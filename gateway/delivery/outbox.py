"""Sending deferred messages when they fall due.

A gateway claims a message by writing its own name on it, which is good for as long as its heartbeat is. Every
claim raises the message's revision, so one that was taken for dead finds that it can no longer act.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery import job as jobs
from gateway.delivery import lanes, settlement
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.message import DEFERRED, Message
from gateway.store.base import StoreUnavailable, Transaction
from gateway.wire import Unreadable

_MOST_AT_ONCE = 256
_BATCH = 32  # small, so that a backlog takes turns with live traffic
_CHECK_ON_CLAIM = 3 * SECOND
_PAGE = 200


class Outbox:
    def __init__(self, ctx: Context, deliver: Callable[[Job], Awaitable[object]]) -> None:
        self._ctx = ctx
        self._deliver = deliver
        self._running = 0
        self._asleep_until = NEVER
        self._woken = asyncio.Event()
        ctx.journal.on_due = self.wake

    def wake(self, due: int = 0) -> None:
        if due < self._asleep_until:
            self._woken.set()

    async def run(self) -> None:
        while True:
            self._woken.clear()
            self._asleep_until = NEVER
            try:
                self._asleep_until = await self._start_due()
            except StoreUnavailable:
                self._asleep_until = self._ctx.clock.now() + SECOND
            if (pause := self._asleep_until - self._ctx.clock.now()) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if self._asleep_until == NEVER else pause / SECOND):
                        await self._woken.wait()

    async def _start_due(self) -> int:
        """Returns when to look again."""
        ctx = self._ctx
        if (free := min(_BATCH, _MOST_AT_ONCE - self._running)) <= 0:
            return NEVER
        members = await ctx.store.members(keys.DUE, limit=free)
        now = ctx.clock.now()
        due = [member for member in members if keys.parse_due_member(member)[0] <= now]
        if not due:
            return keys.parse_due_member(members[0])[0] if members else NEVER
        for claimed in await ctx.store.transact(lambda tx: [self._claim(tx, member) for member in due]):
            if isinstance(claimed, Job):
                ctx.active[claimed.id] = claimed
                self._running += 1
                ctx.spawn(self._send(claimed))
            elif claimed:
                ctx.observer.settled(claimed)
        return now

    def _claim(self, tx: Transaction, member: str) -> Job | Message | None:
        """A job to run, or a message that cannot be one."""
        ctx = self._ctx
        due, message_id = keys.parse_due_member(member)
        old = ctx.journal.load(tx, message_id)
        if old is None or old.status is not DEFERRED or old.due != due:
            tx.remove(keys.DUE, member)
            return None
        if ctx.is_attended(tx, old):
            ctx.journal.reschedule(tx, old, tx.now + _CHECK_ON_CLAIM)
            return None

        route, request = ctx.routes.get(old.upstream), ctx.journal.request(tx, old.id)
        if route is None or route.upstream.provider != old.provider:
            # The edit may be a mistake, so the message waits out its time. Another edit wakes it.
            message = replace(old, policy="", reason="its upstream is no longer in the policy file")
            message.lanes, message.own_lanes, message.due = [], [], old.deadline
            if tx.now >= old.deadline:
                message.status = settlement.giving_up(old)
            return settlement.rest(ctx, tx, old, message)

        message = replace(old, owner=ctx.instance, due=tx.now + _CHECK_ON_CLAIM)
        try:
            if request is None:
                raise Unreadable("its request is no longer stored")
            job = jobs.from_outbox(ctx, route, message, request)
        except Unreadable as error:
            return settlement.rest(
                ctx, tx, old, replace(old, status=settlement.giving_up(old), reason=error.reason)
            )
        ctx.journal.save(tx, old, message)
        return job

    async def _send(self, job: Job) -> None:
        try:
            await self._deliver(job)
        finally:
            if self._ctx.active.get(job.id) is job:
                del self._ctx.active[job.id]
            self._running -= 1
            if self._running == _MOST_AT_ONCE - 1:
                self.wake()

    async def judge_all_again(self) -> None:
        ctx = self._ctx
        for upstream in await ctx.upstream_names():
            after = ""
            while ids := await ctx.store.members(keys.log(upstream, DEFERRED), after=after, limit=_PAGE):
                after = ids[-1]
                await ctx.store.transact(partial(lanes.wake, journal=ctx.journal, ids=ids))
