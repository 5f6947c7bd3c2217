"""Writing facts to a store that a running gateway may be using."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from gateway.clock import Clock
from gateway.config.model import Config, Upstream
from gateway.delivery.context import Context
from gateway.delivery.people.learning import Learner
from gateway.delivery.ports import NeverSent, Observer
from gateway.providers.facts import Fact
from gateway.store import open_store
from gateway.store.base import Store, StoreUnavailable
from gateway.store.vault import open_vault
from gateway.wire import Request, Response

_TURN = 0.005  # seconds of the store's time that one batch should take
_SMALLEST_BATCH, _LARGEST_BATCH = 20, 500  # facts
_TRIES = 5


class Loader:
    """`add` facts, then `flush`. Both raise StoreUnavailable."""

    def __init__(self, store: Store, learner: Learner) -> None:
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
                await self._learner.learn(self._batch)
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


class _NoProvider:
    async def send(
        self, upstream: Upstream, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        raise NeverSent("an import reaches no provider")


@asynccontextmanager
async def open_loader(config: Config, upstream: str, account: str) -> AsyncIterator[Loader]:
    """Raises StoreUnusable or StoreUnavailable."""
    store = await open_store(config.store, Clock(), exclusive=False)
    try:
        store.clock.restart(await store.time())
        vault = await open_vault(store, config.store.key_file)
        ctx = Context(config, store, vault, _NoProvider(), Observer(), random.Random())
        learner = Learner(ctx, ctx.routes[upstream], account, live=False)
        await learner.prepare()
        await ctx.catalog.flush()
        yield Loader(store, learner)
    finally:
        await store.close()
