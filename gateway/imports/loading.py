"""Writing facts to a store that a running gateway may be using."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.clock import Clock
from gateway.config.model import Config
from gateway.imports.pace import Pace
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

_TRIES = 5


class Loader:
    """`add` facts, then `flush`. Both raise StoreUnavailable."""

    def __init__(self, store: Store, learning: Learning, learner: Learner) -> None:
        self._learning = learning
        self._store = store
        self._learner = learner
        self._batch: list[Fact] = []
        self._pace = Pace()
        self._rests_until = 0.0

    async def add(self, facts: list[Fact]) -> None:
        self._batch += facts
        if len(self._batch) >= self._pace.size:
            await self.flush()

    async def flush(self) -> None:
        for tries_left in reversed(range(_TRIES)):
            try:
                await self._write()
                return
            except StoreUnavailable:
                if not tries_left:
                    raise

    async def _write(self) -> None:
        # The batch was read during the rest, so often none of that is left.
        if (rest := self._rests_until - time.monotonic()) > 0:
            await asyncio.sleep(rest)
        waits = self._store.lock_waits
        began, lesson = await self._store.transact(
            lambda tx: (time.monotonic(), self._learner.apply(self._batch, tx))
        )
        await self._learning.follow_up(self._learner, lesson)
        self._batch = []
        self._pace.note(time.monotonic() - began, had_to_wait=self._store.lock_waits > waits)
        if not self._store.shared:
            self._rests_until = time.monotonic() + self._pace.rest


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
