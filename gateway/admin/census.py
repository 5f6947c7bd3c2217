"""How many messages the delivery log holds, by upstream and status."""

import asyncio
from contextlib import suppress

from gateway import keys
from gateway.admin.delivery_log import DeliveryLog
from gateway.clock import MINUTE, SECOND
from gateway.message.record import DEFERRED, FAILED, SENT, UNDELIVERABLE, UNKNOWN, Status
from gateway.store.base import Store, StoreUnavailable

LARGE = 20_000

_COUNTED = (SENT, DEFERRED, UNDELIVERABLE, FAILED, UNKNOWN)
_FRESH_FOR = 5 * SECOND
_IDLE_FOR_EACH_SECOND_COUNTING = 200


class Census:
    """Counting takes time in proportion, so a large index's last count is served while the next is made."""

    def __init__(self, store: Store, log: DeliveryLog) -> None:
        self._store = store
        self._log = log
        self._latest: dict[str, tuple[int, int]] = {}  # index -> its size, and when that was
        self._recounts: dict[str, asyncio.Task[None]] = {}

    async def counts(self) -> dict[str, dict[Status, int]]:
        counts = {}
        for name in await self._log.upstream_names():
            sizes = await asyncio.gather(*(self._size(keys.log(name, status)) for status in _COUNTED))
            counts[name] = dict(zip(_COUNTED, sizes, strict=True))
        return counts

    async def warm(self) -> int:
        """So that the first look at a large log does not have to wait for it. Returns how long to pause."""
        began = self._store.clock.now()
        for name in await self._log.upstream_names():
            for status in _COUNTED:
                await self._count(keys.log(name, status))
        return max(MINUTE, (self._store.clock.now() - began) * _IDLE_FOR_EACH_SECOND_COUNTING)

    async def _size(self, index: str) -> int:
        size, counted_at = self._latest.get(index, (0, 0))
        age = self._store.clock.now() - counted_at
        if size < LARGE:
            return await self._count(index)
        if age > _FRESH_FOR and index not in self._recounts:
            self._recounts[index] = asyncio.create_task(self._recount(index))
        return size

    async def _count(self, index: str) -> int:
        size = await self._store.count(index)
        self._latest[index] = size, self._store.clock.now()
        return size

    async def _recount(self, index: str) -> None:
        with suppress(StoreUnavailable):  # the next request finds that out for itself
            await self._count(index)
        del self._recounts[index]
