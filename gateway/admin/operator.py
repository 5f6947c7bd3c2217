"""What an operator can do to a message, and the emergency stop."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from gateway.clock import SECOND
from gateway.config.problems import suggest
from gateway.delivery import pauses, upstream_state
from gateway.delivery.admission.conditions import BACKED_OFF
from gateway.delivery.pauses import Kind, Pause
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal
from gateway.message.ids import Ids
from gateway.message.machine import Cancel, Retry, Settle
from gateway.message.record import DEFERRED, UNKNOWN, Message
from gateway.observer import Observer
from gateway.store.base import Store, StoreUnavailable, Transaction
from gateway.upstreams import Upstreams

MOST_PAUSES = 100  # of clients and campaigns, since every send reads their names

_LOOK_EVERY = 25


class NoSuchMessage(Exception):
    pass


class NotAllowed(Exception):
    """Things are not in a state for that. The text says why."""


def actions(message: Message) -> list[str]:
    """What can be done to it as it stands."""
    allowed = {
        "retry": message.status in Retry.moves and message.has_request,
        "cancel": message.status in Cancel.moves,
        "settle": message.status is UNKNOWN,
    }
    return [action for action, is_allowed in allowed.items() if is_allowed]


@dataclass(frozen=True, slots=True)
class Operator:
    store: Store
    journal: Journal
    ids: Ids
    room: WaitingRoom
    observer: Observer
    catalog: Catalog
    upstreams: Upstreams

    async def retry(self, message_id: str, *, ignore_limits: bool) -> Message:
        """Have the message judged as if it had just arrived."""

        def requeue(tx: Transaction) -> Message:
            old = self._load(tx, message_id)
            if old.status not in Retry.moves:
                raise NotAllowed(f"a message that is {old.status} cannot be retried")
            if not old.has_request:
                raise NotAllowed("its request is not stored; have the caller send it again")
            if old.status is not DEFERRED and not self.journal.outbox_has_room(tx, old.upstream, old.client):
                raise NotAllowed("the outbox is full")
            return self.journal.apply(tx, old, Retry(self.ids.next(tx.now), ignore_limits))

        return await self.store.transact(requeue)

    async def once_judged(self, retried: list[Message], patience: int) -> list[Message]:
        """Each message as it is after the outbox has dealt with its retry, or when patience runs out."""
        latest = {message.id: message for message in retried}
        awaited = {message.id: message.revision for message in retried}
        with suppress(TimeoutError, StoreUnavailable):  # the retries are stored, whatever happens here
            async with asyncio.timeout(patience / SECOND):
                while awaited:
                    await asyncio.sleep(_LOOK_EVERY / SECOND)
                    found = await self.store.transact(partial(self.journal.load_many, ids=list(awaited)))
                    latest |= {message.id: message for message in found}
                    awaited = {m.id: awaited[m.id] for m in found if m.owner or m.revision == awaited[m.id]}
        return list(latest.values())

    async def cancel(self, message_id: str) -> Message:
        def stop(tx: Transaction) -> Message:
            old = self._load(tx, message_id)
            if old.status not in Cancel.moves:
                raise NotAllowed(f"a message that is {old.status} cannot be cancelled")
            return self.journal.cancel(tx, old, "cancelled by an operator")

        self.observer.settled(message := await self.store.transact(stop))
        return message

    async def settle(self, message_id: str, *, sent: bool) -> Message:
        """Record what an operator found out about an unknown message. One that was not sent is refunded."""

        def resolve(tx: Transaction) -> Message:
            old = self._load(tx, message_id)
            if old.status is not UNKNOWN:
                raise NotAllowed(f"only an unknown message can be settled, and this one is {old.status}")
            return self.journal.apply(tx, old, Settle(sent))

        self.observer.settled(message := await self.store.transact(resolve))
        return message

    async def set_paused(
        self, name: str, paused: bool, *, kind: Kind = "upstream", who: str = "", reason: str = ""
    ) -> None:
        """An upstream's resume also lifts the provider's back-offs, whether or not it was paused."""
        pause = Pause(kind, name, self.store.clock.now(), who, reason)
        # With those that only other gateways' files have.
        upstreams = [name] if kind == "upstream" else await self.catalog.upstreams(self.upstreams)
        await self.store.transact(partial(_pause if paused else self._resume, pause, upstreams))
        self.room.nudge_all()

    def _resume(self, pause: Pause, upstreams: list[str], tx: Transaction) -> None:
        awaited = [pauses.queue_key(upstream, pause) for upstream in upstreams]
        parts = {each.label: each.name for each in pauses.in_force(tx, ()) if each.kind == pause.kind}
        if pause.kind == "upstream":
            state = upstream_state.load(tx, pause.name)
            awaited += [key + BACKED_OFF for key in state.backoffs]
            upstream_state.save(tx, pause.name, replace(state, backoffs={}))
        elif pause.label not in parts:
            raise NotAllowed(f"no such {pause.kind} is paused; {suggest(pause.name, parts.values())}")
        pauses.switch(tx, pause, upstreams, on=False)
        self.journal.wake_heads(tx, awaited)

    def _load(self, tx: Transaction, message_id: str) -> Message:
        if (message := self.journal.load(tx, message_id)) is None:
            raise NoSuchMessage
        return message


def _pause(pause: Pause, upstreams: list[str], tx: Transaction) -> None:
    others = {each.label: each for each in pauses.in_force(tx, upstreams)}
    if (earlier := others.pop(pause.label, None)) and not pause.reason:
        pause = earlier  # which may say why
    if pause.kind != "upstream" and sum(each.kind != "upstream" for each in others.values()) >= MOST_PAUSES:
        raise NotAllowed(
            f"{MOST_PAUSES} clients and campaigns are paused; resume one, or use a `deny` policy"
        )
    pauses.switch(tx, pause, upstreams, on=True)
