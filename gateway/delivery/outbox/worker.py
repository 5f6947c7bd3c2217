"""Sending deferred messages when they fall due.

A gateway leases a message by writing its own name on it. That raises the message's revision, so a gateway that was
taken for dead finds that it can no longer act.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery import intake
from gateway.delivery.job import Job
from gateway.delivery.outbox.takeover import Owners
from gateway.journal.messages import Journal, due_members
from gateway.message.machine import Defer, GiveUp, Lease
from gateway.message.record import DEFERRED, Message, Place
from gateway.observer import Observer
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.tasks import Tasks
from gateway.upstreams import Upstreams
from gateway.wire import Unreadable

SLOTS = 256  # messages in progress, for each client and priority of each upstream

# Those that find no slot are put back, in order and spread out, so that other sources' messages come to the front.
_PUT_BACK = 250
_BETWEEN_PUT_BACK = 2
_TIME_FOR_OTHERS = 5 * SECOND  # to take a message whose upstream this gateway does not know
_OFFERED_AGAIN = 30 * SECOND
_BATCH = 32  # small, so that a backlog takes turns with live traffic
_CHECK_ON_LEASE = 3 * SECOND
_NO_UPSTREAM = "its upstream is no longer in the policy file"

Source = tuple[str, str, int]  # an upstream, a client and a priority


class _Batch(Struct):
    running: Counter[Source]
    put_back_until: dict[Source, int]
    leased: list[tuple[Job, Message]] = []
    ended: list[Message] = []
    passed: str = ""


class Outbox:
    def __init__(
        self,
        store: Store,
        vault: Vault,
        journal: Journal,
        upstreams: Upstreams,
        owners: Owners,
        tasks: Tasks,
        deliver: Callable[[Job, Message], Awaitable[object]],
        observer: Observer,
    ) -> None:
        self._store = store
        self._vault = vault
        self._journal = journal
        self._upstreams = upstreams
        self._owners = owners
        self._tasks = tasks
        self._deliver = deliver
        self._observer = observer
        self._running: Counter[Source] = Counter()
        self._slow: dict[Source, asyncio.Event] = {}
        self._put_back_until: dict[Source, int] = {}
        self._passed = ""  # the last member that was left to other gateways, for a moment
        self._passed_until = 0
        self._asleep_until = NEVER
        self.woken = asyncio.Event()
        journal.on_due = self.wake

    def wake(self, due: int = 0) -> None:
        if due < self._asleep_until:
            self.woken.set()

    async def turn(self) -> int | None:
        """Returns how long to pause, unless woken."""
        self.woken.clear()
        self._asleep_until = NEVER  # so that whatever falls due meanwhile wakes it
        self._asleep_until = await self._start_due()
        return None if self._asleep_until == NEVER else self._asleep_until - self._store.clock.now()

    async def _start_due(self) -> int:
        """Returns when to look again."""
        await self._wait_for_slots()
        now = self._store.clock.now()
        if now > self._passed_until:
            self._passed = ""
        members = await due_members(self._store, _BATCH, self._passed)
        now = self._store.clock.now()
        due = [member for member in members if keys.parse_due_member(member)[0] <= now]
        if not due:
            following = keys.parse_due_member(min(members))[0] if members else NEVER
            return min(following, self._passed_until + 1) if self._passed else following
        batch = await self._store.transact(partial(self._lease_all, due))
        self._put_back_until = batch.put_back_until
        if batch.passed:
            self._passed_until = self._passed_until if self._passed else now + SECOND
            self._passed = batch.passed
        for message in batch.ended:
            self._observer.settled(message)
        for job, message in batch.leased:
            self._owners.in_hand.begin(message.id)
            self._running[_source(message)] += 1
            self._tasks.spawn(self._send(job, message))
        return now

    async def _wait_for_slots(self) -> None:
        """Briefly, and not again for a source that was too slow to free them."""
        for source in [each for each, running in self._running.items() if running > SLOTS - _BATCH]:
            if source not in self._slow:
                self._slow[source] = freed = asyncio.Event()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PUT_BACK / SECOND):
                        await freed.wait()

    def _lease_all(self, members: list[str], tx: Transaction) -> _Batch:
        batch = _Batch(self._running.copy(), self._put_back_until.copy())
        for member in members:
            self._lease(tx, member, batch)
        return batch

    def _lease(self, tx: Transaction, member: str, batch: _Batch) -> None:
        journal, (due, message_id) = self._journal, keys.parse_due_member(member)
        message = journal.load(tx, message_id)
        if message is None or message.status is not DEFERRED or message.due != due:
            tx.remove(keys.DUE, member)
            tx.remove(keys.DUE_FIRST, member)
            return
        upstream, source = self._upstreams.get(message.upstream), _source(message)
        if self._owners.is_attended(tx, message):
            journal.reschedule(tx, message, tx.now + _CHECK_ON_LEASE)
        elif upstream is None or upstream.config.provider != message.provider:
            if self._store.shared and tx.now < due + _TIME_FOR_OTHERS:
                batch.passed = max(batch.passed, member)
            else:
                batch.ended.append(journal.apply(tx, message, self._without_upstream(message, tx.now)))
        elif batch.running[source] >= SLOTS:
            until = max(batch.put_back_until.get(source, 0), tx.now + _PUT_BACK) + _BETWEEN_PUT_BACK
            batch.put_back_until[source] = until
            journal.reschedule(tx, message, until)
        else:
            try:
                job = intake.from_outbox(
                    self._vault, upstream, message, journal.request(tx, message.id), tx.now
                )
            except Unreadable as error:
                batch.ended.append(journal.apply(tx, message, GiveUp(message.policy, error.reason)))
            else:
                lease = Lease(self._owners.name, tx.now + _CHECK_ON_LEASE)
                batch.leased.append((job, journal.apply(tx, message, lease)))
                batch.running[source] += 1

    def _without_upstream(self, message: Message, now: int) -> Defer | GiveUp:
        """The edit may be a mistake, so the message waits out its time. Another edit wakes it."""
        if now >= message.deadline:
            return GiveUp("", _NO_UPSTREAM)
        # In a fleet it comes up again and keeps its place, since a gateway with a newer file may only be busy.
        again = Place(now + _OFFERED_AGAIN, message.queues, message.own_queues, message.joined)
        place = again if self._store.shared else Place(NEVER)
        return Defer("", _NO_UPSTREAM, place, message.deadline, message.deferred_by)

    async def _send(self, job: Job, message: Message) -> None:
        try:
            await self._deliver(job, message)
        finally:
            self._owners.in_hand.end(message.id)
            self._running[source := _source(message)] -= 1
            if source in self._slow and self._running[source] <= SLOTS - _BATCH:
                self._slow.pop(source).set()


def _source(message: Message) -> Source:
    return message.upstream, message.client, message.priority
