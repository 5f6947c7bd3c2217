"""How many messages the delivery log holds, by upstream and status."""

import asyncio
import time

from gateway import keys
from gateway.delivery.context import Context
from gateway.delivery.message import Status

Counts = dict[str, dict[Status, int]]

_COUNTED = (Status.SENT, Status.DEFERRED, Status.UNDELIVERABLE, Status.FAILED, Status.UNKNOWN)
_QUICK = 0.05  # seconds
_REST_PER_SECOND_COUNTED = 20


class Census:
    """Counting a large log takes a while. Once it does, the last count is served while the next is made."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._latest: Counts | None = None
        self._good_until = 0.0
        self._counting: asyncio.Task[Counts] | None = None

    async def counts(self) -> Counts:
        if self._latest is not None and time.monotonic() < self._good_until:
            return self._latest
        if self._counting is None or self._counting.done():
            self._counting = asyncio.create_task(self._count())
            self._counting.add_done_callback(lambda task: task.cancelled() or task.exception())
        counting = self._counting
        await asyncio.wait([counting], timeout=None if self._latest is None else _QUICK)
        return counting.result() if counting.done() or self._latest is None else self._latest

    async def _count(self) -> Counts:
        ctx, started = self._ctx, time.monotonic()
        self._latest = {
            name: {status: await ctx.store.count(keys.log(name, status)) for status in _COUNTED}
            for name in await ctx.upstream_names()
        }
        if (took := time.monotonic() - started) > _QUICK:
            self._good_until = time.monotonic() + min(took * _REST_PER_SECOND_COUNTED, 10)
        return self._latest
