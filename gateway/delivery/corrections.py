"""Changes to rate entries after the fact, gathered for a moment so that a busy gateway makes few writes."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from gateway.ledger import Entry
from gateway.store.base import Store, StoreUnavailable, Transaction

_SECONDS_GATHERED = 0.02


class Corrections:
    def __init__(self, store: Store, spawn: Callable[[Coroutine[Any, Any, None]], object]) -> None:
        self._store = store
        self._spawn = spawn
        self._weights: dict[tuple[tuple[str, ...], int, int], int] = {}

    def add(self, entries: list[Entry]) -> None:
        if entries and not self._weights:
            self._spawn(self._flush_soon())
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
