"""Counts that are made in memory and added to the store about once a second, so that no send waits for them."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

from gateway import keys
from gateway.clock import DAY
from gateway.store.base import Store, StoreFull, StoreUnavailable, Transaction

K = TypeVar("K", bound=Hashable)

MOST_UNWRITTEN = 50_000  # counts; more are dropped while the store takes no writes


class WriteBehind(Generic[K]):
    """Each batch is added once, even if the store's answer is lost: its number is written with it."""

    def __init__(self, store: Store, add: Callable[[Transaction, Mapping[K, int]], None]) -> None:
        self.counts: defaultdict[K, int] = defaultdict(int)
        self._store = store
        self._add = add
        self._key = keys.last_batch(secrets.token_hex(8))
        self._batch: Mapping[K, int] = {}
        self._number = 0
        self._writing = asyncio.Lock()

    async def flush(self) -> None:
        async with self._writing:
            if self._batch and len(self.counts) > MOST_UNWRITTEN:
                self.counts.clear()
            await self._write_batch()  # one that was cut short
            self._batch, self.counts, self._number = self.counts, defaultdict(int), self._number + 1
            await self._write_batch()

    async def catch_up(self) -> None:
        """Before a reading, which must work even while the store takes no writes."""
        with suppress(StoreUnavailable):
            await self.flush()

    async def _write_batch(self) -> None:
        if self._batch:
            await self._store.transact(partial(self._write, self._batch, b"%d" % self._number))
            self._batch = {}

    def _write(self, batch: Mapping[K, int], number: bytes, tx: Transaction) -> None:
        if tx.is_store_full:
            raise StoreFull("the store's reserve is not for statistics")
        if tx.get(self._key) != number:
            self._add(tx, batch)
            tx.put(self._key, number, tx.now + DAY)
