"""`retry.unknown: verify`: looking for unknown messages at the provider. `matching.py` says what a list proves.

The journal keeps each upstream's open searches in a set, by when the next look-up is due. A look-up is leased by
moving that time, so any gateway carries on after a crash. Two at once are harmless: the verdict is one transaction,
which finds the message as it is by then.
"""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import structlog

from gateway import keys
from gateway.clock import MINUTE, SECOND
from gateway.journal import sightings
from gateway.journal.messages import Journal
from gateway.message.machine import Abandon, LookAgain, Miss
from gateway.message.record import UNKNOWN, Message, Search
from gateway.observer import Observer
from gateway.providers.call import Call
from gateway.providers.lookups import Listed, Sought
from gateway.store.base import Store, Transaction
from gateway.sync import matching
from gateway.sync.listings import MOST_SIGHTINGS, read_listing
from gateway.sync.matching import Absent, Doubt, Listing, Rival
from gateway.sync.questions import Read
from gateway.tasks import Tasks
from gateway.upstreams import Upstream, Upstreams
from gateway.wire import Unreadable

MOST_RESENDS = 3

_BETWEEN_STARTS = 200  # for each upstream: half of Sendblue's allowance for its list
_SLOTS = 8  # look-ups in progress, for each upstream
_LEASE = 15 * SECOND
_LONGEST_PAUSE = 2 * MINUTE
_FEWEST_LATE_LOOKS = 3  # however long the gateway was down
_MOST_LATE_LOOKS = 100  # even if each is cut short
_MOST_RIVALS = 200

log = structlog.get_logger()


class Outcomes(Protocol):
    """What delivery does about a search, within the verifier's transaction."""

    def found(self, tx: Transaction, upstream: Upstream, message: Message, row: Listed) -> Message: ...

    def await_retry(self, tx: Transaction, message: Message) -> Message: ...


@dataclass(slots=True)
class Verifier:
    store: Store
    journal: Journal
    upstreams: Upstreams
    outcomes: Outcomes
    read: Read
    tasks: Tasks
    observer: Observer
    woken: asyncio.Event = field(default_factory=asyncio.Event)
    _running: Counter[str] = field(default_factory=Counter)

    async def turn(self) -> int | None:
        self.woken.clear()
        fronts = await self.store.transact(lambda tx: tx.fronts(list(map(keys.searches, self.upstreams))))
        now, pause = self.store.clock.now(), SECOND
        for name in list(self.upstreams):
            if (front := fronts.get(keys.searches(name))) and self._running[name] < _SLOTS:
                due, _ = keys.parse_due_member(front[0])
                pause = min(pause, due - now)
                if due <= now and (
                    message := await self.store.transact(partial(self._lease, name, front[0]))
                ):
                    self._running[name] += 1
                    self.tasks.spawn(self._verify(message))
        if pause <= 0:
            await asyncio.sleep(_BETWEEN_STARTS / SECOND)  # which, unlike a pause, nothing cuts short
        may_come_from_others = self.store.shared and any(
            each.message_list for each in self.upstreams.values()
        )
        return pause if fronts or may_come_from_others else None

    def _lease(self, upstream: str, member: str, tx: Transaction) -> Message | None:
        due, message_id = keys.parse_due_member(member)
        message = self.journal.load(tx, message_id)
        if upstream not in self.upstreams:  # since the turn began
            return None
        if message is None or not message.is_sought or _search(message).due != due:
            tx.remove(keys.searches(upstream), member)
            return None
        search, retry = _search(message), self.upstreams[upstream].config.retry
        if search.late_looks >= _MOST_LATE_LOOKS:
            self.journal.apply(tx, message, Abandon(search.finding or "none was finished"))
            return None
        lease = LookAgain(tx.now + _LEASE, is_late=tx.now >= search.ended + retry.verify_for)
        return self.journal.apply(tx, self.outcomes.await_retry(tx, message), lease)

    async def _verify(self, message: Message) -> None:
        try:
            described = await self.store.transact(partial(self._describe, message))
            if described is None:
                ended = await self.store.transact(partial(self._abandon, message))
            else:
                upstream, call, sought = described
                began, (tag,) = _search(message).began, message.tags
                sighted = await sightings.since(self.store, upstream.name, tag, began, MOST_SIGHTINGS)
                listing = await read_listing(self.read, self.store.clock, upstream, call, began, sighted)
                # After the list, so that whichever of ours made a row is either among these or owns the row.
                rivals = await self.store.members(keys.unanswered(tag), limit=_MOST_RIVALS)
                ended = await self.store.transact(
                    partial(self._decide, upstream, message, sought, listing, rivals)
                )
            if ended and ended.status is UNKNOWN:  # which the observer has been told before
                log.warning(
                    "a message stays unknown", id=ended.id, upstream=ended.upstream, reason=ended.reason
                )
            elif ended:
                self.observer.settled(ended)
        finally:
            self._running[message.upstream] -= 1
            self.woken.set()

    def _describe(self, message: Message, tx: Transaction) -> tuple[Upstream, Call, Sought] | None:
        upstream = self.upstreams.get(message.upstream)
        if not (upstream and upstream.message_list and upstream.config.provider == message.provider):
            return None
        if not (message.has_request and (request := self.journal.request(tx, message.id))):
            return None
        try:
            call = upstream.adapter.read(request)
            if call.takes_line and not call.line and upstream.config.pool:
                call = upstream.adapter.read(upstream.adapter.with_line(call, message.fields.get("line", "")))
        except Unreadable:
            return None
        sought = upstream.message_list.sought(call)
        return (upstream, call, sought) if sought else None

    def _decide(
        self,
        upstream: Upstream,
        leased: Message,
        sought: Sought,
        listing: Listing | Doubt,
        rivals: list[str],
        tx: Transaction,
    ) -> Message | None:
        """The message, if its search has ended."""
        if (stored := self._still_sought(tx, leased)) is None:
            return None
        message, retry = self.outcomes.await_retry(tx, stored), upstream.config.retry
        search = _search(message)
        verdict: Listed | Absent | Doubt
        if isinstance(listing, Doubt):
            verdict = listing
        elif len(rivals) == _MOST_RIVALS:
            verdict = Doubt("too many messages to this person are in doubt")
        else:
            owners, others = self._owners(tx, message, listing), self._rivals(tx, message, rivals)
            verdict = matching.conclude(sought, search, listing, owners, others, retry.verify_for)
        match verdict:
            case Listed():
                return self.outcomes.found(tx, upstream, message, verdict)
            case Absent() if not search.may_resend:
                return self.journal.apply(
                    tx, message, Miss(objection="sending it again is left to its caller")
                )
            case Absent() if search.resends >= MOST_RESENDS or message.round_attempts >= retry.attempts:
                return self.journal.apply(tx, message, Miss(objection="it has had all its attempts"))
            case Absent() if self.journal.outbox_has_room(tx, message.upstream, message.client):
                deadline = max(message.deadline, message.round_began + retry.give_up_after)
                return self.journal.apply(tx, message, Miss(deadline))
        reason = verdict.reason if isinstance(verdict, Doubt) else "it is not listed, but the outbox is full"

        overdue = tx.now - search.ended - retry.verify_for
        if overdue >= retry.give_up_after and search.late_looks >= _FEWEST_LATE_LOOKS:
            return self.journal.apply(tx, message, Abandon(reason))
        # Each pause is as long as all before it. They start again when `verify_for` is up.
        waited = overdue if overdue >= 0 else min(tx.now - search.began, -overdue)
        pause = min(max(waited, SECOND), _LONGEST_PAUSE)
        self.journal.apply(tx, message, LookAgain(tx.now + pause, reason))
        return None

    def _abandon(self, leased: Message, tx: Transaction) -> Message | None:
        message = self._still_sought(tx, leased)
        return message and self.journal.apply(tx, message, Abandon("it can no longer be looked up"))

    def _still_sought(self, tx: Transaction, leased: Message) -> Message | None:
        """Unless it has been settled, erased or attempted again since."""
        message = self.journal.load(tx, leased.id)
        is_same = message and (message.attempts, message.tags) == (leased.attempts, leased.tags)
        return message if message and is_same and message.is_sought else None

    def _owners(self, tx: Transaction, message: Message, listing: Listing) -> dict[str, Search | None]:
        """Several upstreams may lead to one account."""
        names = [name for name, each in self.upstreams.items() if each.config.provider == message.provider]
        ids = [*(row.id for row in matching.recent(listing, _search(message))), *listing.unread]
        references = {keys.reference(name, each): each for each in ids for name in names}
        owned = {references[key]: owner.decode() for key, owner in tx.get_many(references).items()}
        loaded = self.journal.load_many(tx, list(owned.values()))
        searches = {each.id: each.search for each in loaded if each.search and each.search.was_found}
        return {row: searches.get(owner) for row, owner in owned.items()}

    def _rivals(self, tx: Transaction, message: Message, ids: list[str]) -> list[Rival]:
        rivals = []
        for other in self.journal.load_many(tx, [each for each in ids if each != message.id]):
            if other.search and other.provider == message.provider and other.is_unanswered:
                described = self._describe(other, tx)
                is_in_flight = bool(other.owner) or other.search.ended > tx.now
                rivals.append(Rival(other.search, described[2] if described else None, is_in_flight))
        return rivals


def _search(message: Message) -> Search:
    assert message.search
    return message.search
