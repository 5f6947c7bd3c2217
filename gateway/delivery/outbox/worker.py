"""Sending deferred messages when they fall due.

A gateway leases a message by writing its own name on it. That raises the message's revision, so a gateway that was
taken for dead finds that it can no longer act.
"""

import asyncio
from collections.abc import Awaitable, Callable

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery import intake
from gateway.delivery.job import Job
from gateway.delivery.outbox.takeover import Owners
from gateway.journal.messages import Journal
from gateway.message.machine import Defer, GiveUp, Lease
from gateway.message.record import DEFERRED, Message, Place
from gateway.observer import Observer
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.tasks import Tasks
from gateway.upstreams import Upstreams
from gateway.wire import Unreadable

_MOST_AT_ONCE = 256
_BATCH = 32  # small, so that a backlog takes turns with live traffic
_CHECK_ON_LEASE = 3 * SECOND
_NO_UPSTREAM = "its upstream is no longer in the policy file"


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
        self._running = 0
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
        if (free := min(_BATCH, _MOST_AT_ONCE - self._running)) <= 0:
            return NEVER
        members = await self._store.members(keys.DUE, limit=free)
        now = self._store.clock.now()
        due = [member for member in members if keys.parse_due_member(member)[0] <= now]
        if not due:
            return keys.parse_due_member(members[0])[0] if members else NEVER
        for job, message in await self._store.transact(lambda tx: [self._lease(tx, each) for each in due]):
            if job and message:
                self._owners.in_hand.begin(message.id)
                self._running += 1
                self._tasks.spawn(self._send(job, message))
            elif message:
                self._observer.settled(message)
        return now

    def _lease(self, tx: Transaction, member: str) -> tuple[Job | None, Message | None]:
        """A job to run, with its message; or only a message that cannot be one."""
        journal, (due, message_id) = self._journal, keys.parse_due_member(member)
        message = journal.load(tx, message_id)
        if message is None or message.status is not DEFERRED or message.due != due:
            tx.remove(keys.DUE, member)
            return None, None
        if self._owners.is_attended(tx, message):
            journal.reschedule(tx, message, tx.now + _CHECK_ON_LEASE)
            return None, None

        upstream, deadline = self._upstreams.get(message.upstream), message.deadline
        if upstream is None or upstream.config.provider != message.provider:
            # The edit may be a mistake, so the message waits out its time. Another edit wakes it.
            waiting = Defer("", _NO_UPSTREAM, Place(deadline), deadline, message.deferred_by)
            return None, journal.apply(
                tx, message, waiting if tx.now < deadline else GiveUp("", _NO_UPSTREAM)
            )
        try:
            if (request := journal.request(tx, message.id)) is None:
                raise Unreadable("its request is no longer stored")
            job = intake.from_outbox(self._vault, upstream, message, request, tx.now)
        except Unreadable as error:
            return None, journal.apply(tx, message, GiveUp(message.policy, error.reason))
        return job, journal.apply(tx, message, Lease(self._owners.name, tx.now + _CHECK_ON_LEASE))

    async def _send(self, job: Job, message: Message) -> None:
        try:
            await self._deliver(job, message)
        finally:
            self._owners.in_hand.end(message.id)
            self._running -= 1
            if self._running == _MOST_AT_ONCE - 1:
                self.wake()
