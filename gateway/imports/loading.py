"""Writing facts to a store that a running gateway may be using."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from gateway.clock import Clock
from gateway.config.model import Config
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal
from gateway.observer import Observer
from gateway.people.learning import Learner, Learning
from gateway.providers.facts import Fact
from gateway.store import open_store
from gateway.store.base import Store, StoreUnavailable
from gateway.store.vault import open_vault
from gateway.timekeeping import Timekeeper
from gateway.upstreams import Upstreams

_TURN = 0.005  # seconds of the store's time that one batch should take
_SMALLEST_BATCH, _LARGEST_BATCH = 20, 500  # facts
_TRIES = 5


class Loader:
    """`add` facts, then `flush`. Both raise StoreUnavailable."""

    def __init__(self, store: Store, learning: Learning, learner: Learner) -> None:
        self._learning = learning
        self._store = store
        self._learner = learner
        self._batch: list[Fact] = []
        self._size = _SMALLEST_BATCH
        self._rests_until = 0.0

    async def add(self, facts: list[Fact]) -> None:
        self._batch += facts
        if len(self._batch) >= self._size:
            await self.flush()

    async def flush(self) -> None:
        for tries_left in reversed(range(_TRIES)):
            await asyncio.sleep(max(0, self._rests_until - time.monotonic()))
            started = time.monotonic()
            try:
                lesson = await self._store.transact(partial(self._learner.apply, self._batch))
                await self._learning.follow_up(self._learner, lesson)
                break
            except StoreUnavailable:
                if not tries_left:
                    raise
        took = time.monotonic() - started
        step = 1.1 if took < _TURN else 0.9
        self._batch, self._size = [], min(max(round(self._size * step), _SMALLEST_BATCH), _LARGEST_BATCH)
        # SQLite has one write lock and no queue for it. Leave it free for as long as a batch holds it.
        if not self._store.shared:
            self._rests_until = time.monotonic() + min(took, 4 * _TURN)


@asynccontextmanager
async def open_loader(config: Config, upstream: str, account: str) -> AsyncIterator[Loader]:
    """Raises StoreUnusable or StoreUnavailable."""
    store = await open_store(config.store, Clock(), exclusive=False)
    try:
        await Timekeeper(store).start()
        vault = await open_vault(store, config.store.key_file)
        upstreams, catalog = Upstreams(config, vault.tag), Catalog(store)
        learning = Learning(store, vault, Journal(vault, upstreams), catalog, upstreams, Observer())
        learner = await learning.learner(upstreams[upstream], account, live=False)
        await catalog.flush()
        yield Loader(store, learning, learner)
    finally:
        await store.close()
