"""The parts that every step of delivery shares."""

import asyncio
import itertools
import random
from collections.abc import Coroutine, Iterator
from typing import TYPE_CHECKING, Any

import jmespath

from gateway import keys
from gateway.config.model import Config, Upstream
from gateway.delivery.catalog import Catalog
from gateway.delivery.corrections import Corrections
from gateway.delivery.health import Health
from gateway.delivery.journal import Journal
from gateway.delivery.message import Ids, Message
from gateway.delivery.ports import Observer, Transport
from gateway.delivery.waiting import WaitingRoom
from gateway.policy.rulebook import Rule, Rulebook
from gateway.providers import adapter_for
from gateway.store.base import Store, StoreUnavailable, T, Transaction
from gateway.store.vault import Vault

if TYPE_CHECKING:
    from gateway.delivery.job import Job


class Route:
    """An upstream, ready to use. A reload replaces it, but hands on its health."""

    def __init__(self, upstream: Upstream, config: Config, health: Health | None) -> None:
        self.name = upstream.name
        self.upstream = upstream
        self.adapter = adapter_for(upstream.provider)(upstream.settings)
        self.rulebook = Rulebook(upstream, config.policies)
        self.extractors = {name: jmespath.compile(path) for name, path in upstream.fields.items()}
        self.health = health or Health(upstream.breaker)
        self.health.breaker.settings = upstream.breaker
        self.pool_turns = itertools.count()
        self.tracks_conversations = self.adapter.has_lines or any(
            r.policy.unless for r in self.rulebook.rules
        )


class Context:
    def __init__(
        self,
        config: Config,
        store: Store,
        vault: Vault,
        transport: Transport,
        observer: Observer,
        rng: random.Random,
    ) -> None:
        self.store = store
        self.clock = store.clock
        self.vault = vault
        self.transport = transport
        self.observer = observer
        self.rng = rng
        self.ids = Ids(rng)
        self.instance = f"{rng.getrandbits(48):012x}"
        self.journal = Journal(vault, config)
        self.catalog = Catalog(store)
        self.corrections = Corrections(store, self.spawn)
        self.room = WaitingRoom(self.clock)
        self.routes: dict[str, Route] = {}
        self.active: dict[str, Job] = {}  # by message id
        self.tasks: set[asyncio.Task[Any]] = set()  # work that a drain waits for
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.routes = {
            name: Route(upstream, config, self.routes[name].health if name in self.routes else None)
            for name, upstream in config.upstreams.items()
        }
        self.config = self.journal.config = config
        self.room.nudge_all()

    def rules(self) -> Iterator[Rule]:
        """A policy that spans upstreams comes once for each."""
        return (rule for route in self.routes.values() for rule in route.rulebook.rules)

    async def upstream_names(self) -> list[str]:
        """Those that are configured, and those that only the delivery log remembers."""
        return sorted({*self.routes, *await self.catalog.members(keys.UPSTREAMS)})

    def is_attended(self, tx: Transaction, message: Message) -> bool:
        """Whether the gateway that took this message in hand is still at it."""
        if message.owner == self.instance:
            return message.id in self.active
        return bool(message.owner) and self.store.shared and tx.get(keys.heartbeat(message.owner)) is not None

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run work that a drain must wait for, and whose failure must not go unseen."""
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self.tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, StoreUnavailable):  # an outage is reported once, not by each task
            task.get_loop().call_exception_handler({"message": "background work failed", "exception": error})
