"""A gateway's parts, wired together. Each is given those it uses, and none is given the whole."""

import random
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from gateway import keys, tasks
from gateway.clock import MINUTE
from gateway.config.model import Config
from gateway.delivery.admission.admit import Admission
from gateway.delivery.admission.forecast import Forecast
from gateway.delivery.admission.judge import Judge
from gateway.delivery.admission.line_choice import LineChoice
from gateway.delivery.attempts.health import Health
from gateway.delivery.attempts.pacing import Corrections
from gateway.delivery.attempts.sender import Sender
from gateway.delivery.courier import Courier
from gateway.delivery.idempotency.claims import Claims
from gateway.delivery.outage import Outage
from gateway.delivery.outbox.takeover import Owners
from gateway.delivery.outbox.worker import Outbox
from gateway.delivery.ports import RequestObserver, Transport
from gateway.delivery.reception import OwnQuestions, Reception
from gateway.delivery.references import References
from gateway.delivery.reporting import Reporter
from gateway.delivery.searches import SearchOutcomes
from gateway.delivery.settlement import Settlement
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal
from gateway.journal.refusals import Refusals
from gateway.journal.shedding import Shedder
from gateway.journal.usage import Usage
from gateway.message.ids import Ids
from gateway.notify.notifier import Notifier, Post, Show
from gateway.people.clear_values import ClearValues
from gateway.people.erasure import Erasure
from gateway.people.learning import Learning
from gateway.people.lookup import Lookup
from gateway.people.webhooks import Webhooks
from gateway.store.base import Store, StoreUnavailable
from gateway.store.sqlite import SqliteStore
from gateway.store.vault import Vault
from gateway.supervisor import Supervisor
from gateway.sync.audiences import Audiences
from gateway.sync.lines import LineWatcher
from gateway.sync.reconciler import Reconciler
from gateway.sync.verifier import Verifier
from gateway.tasks import Tasks
from gateway.timekeeping import Timekeeper
from gateway.upkeep import HEARTBEAT_LASTS, Upkeep
from gateway.upstreams import Upstreams


class Gateway:
    """The clock, the store and the transport are passed in, so that policy tests and replay run this same code."""

    def __init__(
        self,
        config: Config,
        store: Store,
        vault: Vault,
        transport: Transport,
        observer: RequestObserver,
        *,
        rng: random.Random | None = None,
        follows_store_time: bool = True,
    ) -> None:
        rng = rng or random.Random()
        self.store, self.vault, self.observer, self.clock = store, vault, observer, store.clock
        self.upstreams = upstreams = Upstreams(config, vault.tag)
        self.ids, self.tasks, self.name = Ids(rng), Tasks(), f"{rng.getrandbits(48):012x}"
        self.room = room = WaitingRoom(store.clock)
        self.health: defaultdict[str, Health] = defaultdict(Health)
        self.judge = Judge(store.clock, vault, room, self.health, LineChoice(lambda: self.journal.reliefs))

        def courier_on(store: Store, owners: Owners, learning: Learning) -> Courier:
            claims = Claims(store, vault, journal, owners, self.tasks)
            settlement, corrections = Settlement(journal, claims), Corrections(store, self.tasks)
            return Courier(
                store=store,
                upstreams=upstreams,
                claims=claims,
                admission=Admission(
                    self.judge, claims, journal, settlement, vault, self.ids, self.health, self.name
                ),
                sender=Sender(transport, store, vault, self.health, room, corrections, observer),
                settlement=settlement,
                refusals=self.refusals,
                forecast=Forecast(store, room, self.tasks),
                learning=learning,
                reporter=Reporter(observer, self.catalog, room, upstreams),
                outage=Outage(store, journal, upstreams, self.tasks),
                room=room,
                health=self.health,
                in_hand=owners.in_hand,
                tasks=self.tasks,
                ids=self.ids,
                rng=rng,
            )

        self.journal = journal = Journal(vault, upstreams)
        self.catalog = catalog = Catalog(store)
        self.refusals = Refusals(store, journal, upstreams)
        self.owners = owners = Owners(self.name, store, journal, upstreams)
        self.learning = learning = Learning(store, vault, journal, catalog, upstreams, observer)
        courier = courier_on(store, owners, learning)
        # With `on_failure: allow`, counts go on in memory while the store is down.
        self._spare = SqliteStore(replace(config.store, url="sqlite::memory:"), store.clock)
        spare_courier = courier_on(
            self._spare,
            Owners(self.name, self._spare, journal, upstreams),
            replace(learning, store=self._spare, catalog=Catalog(self._spare)),
        )

        ask = OwnQuestions(courier, vault, self.ids, store.clock).ask
        self.audiences = Audiences(store, vault, upstreams, ask)
        self._reconciler = Reconciler(
            store, journal, catalog, upstreams, self.audiences, ask, self.name, room.nudge_all
        )
        outcomes = SearchOutcomes(vault, journal, courier.claims, courier.settlement, self.judge, room)
        self.verifier = Verifier(store, journal, upstreams, outcomes, ask, self.tasks, observer)
        journal.on_search = self.verifier.woken.set
        self._lines = LineWatcher(store, vault, journal, catalog, upstreams, ask, room.nudge_all)
        self.lookup = Lookup(store, vault, catalog, upstreams)
        self.erasure = Erasure(store, journal, self.refusals, catalog, upstreams, self.lookup, observer)
        self.webhooks = Webhooks(store, vault, learning, observer, self.name)
        self.usage = Usage(store, catalog, upstreams, self.audiences.subscribers)
        self.reception = Reception(
            store=store,
            vault=vault,
            upstreams=upstreams,
            courier=courier,
            spare_courier=spare_courier,
            audiences=self.audiences,
            references=References(store, journal, room, observer),
            clear_values=ClearValues(store, vault, catalog),
            observer=observer,
            tasks=self.tasks,
            ids=self.ids,
        )
        deliver = self.reception.deliver_deferred
        self.outbox = Outbox(store, vault, journal, upstreams, owners, self.tasks, deliver, observer)
        self.upkeep = Upkeep(
            store,
            self._spare,
            vault,
            journal,
            catalog,
            upstreams,
            owners,
            self.outbox,
            observer,
            Timekeeper(store) if follows_store_time else None,
        )
        self.shedder = Shedder(store, journal, upstreams)
        self.supervisor = Supervisor()
        self._notifier: Notifier | None = None

    async def start(self, *, upkeep: bool = True) -> None:
        """A simulation does without upkeep, whose every second it would have to sit through."""
        if upkeep:
            await self.upkeep.start()
            self.supervisor.start(
                "heartbeat", self.upkeep.heartbeat_turn, is_vital=True, patience=HEARTBEAT_LASTS
            )
            self.supervisor.start(
                "housekeeping",
                self.upkeep.housekeeping_turn,
                is_vital=True,
                patience=5 * MINUTE,
                woken=self.upkeep.woken,
            )
            self.supervisor.start("refusals", self.refusals.turn)
            self.supervisor.start("shedding", self.shedder.turn)
            self.start_syncing()
        self.supervisor.start("outbox", self.outbox.turn, is_vital=True, woken=self.outbox.woken)

    def start_syncing(self) -> None:
        """Ask providers for their audiences and their history, wherever an upstream has a key for that."""
        self.audiences.asks = True
        self.supervisor.start("subscribers", self.audiences.refresh)
        self.supervisor.start("lines", self._lines.turn)
        self.supervisor.start("reconciliation", self._reconciler.turn)
        self.supervisor.start("verification", self.verifier.turn, woken=self.verifier.woken)

    def start_notifying(self, post: Post, show: Show) -> None:
        self._notifier = notifier = Notifier(
            self.store, self.vault, self.journal, self.upstreams, self.observer, self.name, post, show
        )
        self.supervisor.start("notify", notifier.turn, woken=notifier.woken)

    def configure(self, config: Config) -> None:
        self.upstreams.configure(config)
        if self._notifier:
            self._notifier.woken.set()
        self.room.nudge_all()
        self.upkeep.woken.set()
        self.verifier.woken.set()

    def wind_down(self, within: int) -> None:
        """Start nothing more from the outbox, and let nobody wait for longer than leaves time to answer."""
        self.room.close(self.clock.now() + within * 3 // 4)
        self.supervisor.cancel("outbox")
        self.supervisor.cancel("verification")

    async def stop(self) -> None:
        """Work that is still in flight is left as a crash would leave it."""
        await self.supervisor.stop()
        await tasks.cancel(self.tasks.running)
        if self._notifier:
            await self._notifier.stop()
        await tasks.cancel(self.audiences.counting)
        with suppress(StoreUnavailable):
            await self.refusals.flush()
            await self.catalog.flush()
            await self.store.transact(self._reconciler.resign)
            await self.store.transact(lambda tx: tx.delete(keys.heartbeat(self.name)))
        await self._spare.close()
