"""Messages in the store. Every change goes through `save`, which keeps all that follows from it in step."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable

import structlog

from gateway import keys
from gateway.clock import NEVER
from gateway.journal import charges, exchanges, notifications, receipts, recharges, retention
from gateway.journal.failure_rates import FailureRates
from gateway.ledger import Charge, Entry
from gateway.message import machine, packing
from gateway.message.machine import Cancel, Event, Reschedule
from gateway.message.record import (
    DEFERRED,
    NOT_SENT,
    REJECTED,
    SENDING,
    SENT,
    UNDELIVERABLE,
    Message,
    id_at,
)
from gateway.providers.facts import Receipt
from gateway.shares import shares
from gateway.store.base import Store, StoreFull, Transaction
from gateway.store.vault import Undecryptable, Vault
from gateway.upstreams import Upstreams
from gateway.wire import Request

_NO_NEWS = frozenset({SENDING, DEFERRED, REJECTED})  # not ended, or never accepted
_DROPPED_SLICES = 100
_SMALL = 4096
_MOST_REMEMBERED = 1024


log = structlog.get_logger()


class Journal:
    def __init__(self, vault: Vault, upstreams: Upstreams) -> None:
        self._vault = vault
        self._upstreams = upstreams
        self._just_admitted: dict[str, tuple[bytes, Message]] = {}  # each is read back when it settles
        self.failure_rates = FailureRates(upstreams, self.wake_heads)
        self.reliefs = 0  # how often room has come early; a hint too
        self.on_due: Callable[[int], None] = lambda due: None  # only a hint: the transaction may not commit
        self.on_search: Callable[[], None] = lambda: None  # likewise
        self.on_notification: Callable[[], None] = lambda: None  # likewise

    def load(self, tx: Transaction, message_id: str) -> Message | None:
        sealed = tx.get(keys.message(message_id))
        if not sealed:
            return None
        known = self._just_admitted.pop(message_id, None)
        return known[1] if known and known[0] == sealed else self._open(message_id, sealed)

    def find(self, tx: Transaction, upstream: str, known_id: str) -> Message | None:
        """By the id that a caller or the provider knows it by."""
        message_id = tx.get(keys.reference(upstream, known_id))
        return self.load(tx, message_id.decode()) if message_id else None

    def remember_client(self, tx: Transaction, sent: Message) -> None:
        """`outbox.sent_retention` must not open a message to other clients any sooner."""
        outbox = self._upstreams.config.outbox
        if outbox.sent_retention and sent.expires < (until := max(tx.now, sent.send_at) + outbox.retention):
            tx.put(keys.client_of(sent.upstream, sent.provider_id), sent.client.encode(), until)

    def load_many(self, tx: Transaction, ids: list[str]) -> list[Message]:
        """Those that exist, in the order asked for."""
        found = tx.get_many([keys.message(message_id) for message_id in ids])
        opened = (self._open(each, sealed) for each in ids if (sealed := found.get(keys.message(each))))
        return [message for message in opened if message]

    def _open(self, message_id: str, sealed: bytes) -> Message | None:
        """One record that cannot be read must not stop the outbox or the log."""
        try:
            return packing.unpack(message_id, self._vault.unseal(sealed))
        except Undecryptable:
            log.error("a message cannot be decrypted, and is passed over", id=message_id)
            return None

    def request(self, tx: Transaction, message_id: str) -> Request | None:
        return exchanges.request(tx, self._vault, message_id)

    def apply(self, tx: Transaction, stored: Message, event: Event) -> Message:
        return self.save(tx, stored, machine.apply(stored, event, tx.now))

    def save(
        self,
        tx: Transaction,
        old: Message | None,
        new: Message,
        request: Request | None = None,
        is_told: bool = False,
    ) -> Message:
        """`old` is what the store holds. `request` is kept with the message, in place of any that was.

        `is_told`: a caller is waiting, and its answer will say what has become of the message.
        """
        if tx.is_store_full and not (old or new.parent or new.last_refused):
            raise StoreFull("the store takes no new messages")
        if new.status is SENT and (new.watches or new.upstream in self._upstreams.with_webhook):
            new = new if old and old.status is SENT else self._catch_up(tx, new)
        config = self._upstreams.config
        is_unchanged = old and new.status is old.status and new.deadline == old.deadline
        expires = old.expires if old and is_unchanged else retention.expiry(config, new, tx.now)
        # A sent message that turns out to be undelivered needs attention after all.
        is_prolonged = old and config.outbox.sent_retention and new.receipt == "undelivered" != old.receipt
        if is_prolonged:
            is_unchanged, expires = False, max(expires, retention.expiry(config, new, tx.now))
        is_old_news = old and new.status is old.status and not old.is_sought
        is_news = not (is_told or new.status in _NO_NEWS or new.is_sought or is_old_news)
        if notify := is_news and config.notify:
            # A notification reads its recipients from the message.
            expires = max(expires, tx.now + notify.give_up_after)
        new = machine.stored(new, tx.now, old.revision + 1 if old else 1, expires, with_request=bool(request))
        self._write(tx, new)
        if is_prolonged:
            make_findable(tx, new, new.provider_id)
        if notify:
            notifications.add(tx, self._vault, new)
            self.on_notification()
        if not (
            old
            and is_unchanged
            and (new.policy, new.shadowed, new.tags) == (old.policy, old.shadowed, old.tags)
        ):
            for index in _indexes(old) if old else ():
                tx.remove(index, new.id)
            listed_until = retention.listed_until(new, tx.format)
            for index in _log_indexes(new):
                tx.add(index, new.id, listed_until)
            for index in _recipient_indexes(new):
                tx.add(index, new.id, expires)
        elif new.receipt != old.receipt:
            if old.shown_receipt:
                tx.remove(keys.log_of_receipt(old.upstream, old.receipt), new.id)
            if new.shown_receipt:
                listed_until = retention.listed_until(new, tx.format)
                tx.add(keys.log_of_receipt(new.upstream, new.receipt), new.id, listed_until)
        if new.status is DEFERRED or (old and (old.status is DEFERRED or old.own_queues)):
            self._follow_in_outbox(tx, old, new)
        if old and (old.search or new.search):
            self._follow_in_searches(tx, old, new)
        if request:
            exchanges.keep_request(tx, self._vault, new, request)
        elif old and old.has_request:
            _follow_with_request(tx, old, new)
        if new.status in NOT_SENT and old and old.status not in NOT_SENT:
            self.refund(tx, old)
            if old.watches:
                self.failure_rates.release(tx, old)
        return new

    def delete(self, tx: Transaction, finished: Message) -> None:
        """Before its time. Its charges stay."""
        tx.delete(keys.message(finished.id))
        tx.delete(keys.request(finished.id))
        for known_id in filter(None, (finished.public_id, finished.provider_id)):
            tx.delete(keys.reference(finished.upstream, known_id))
        for index in _indexes(finished):
            tx.remove(index, finished.id)

    def receive(self, tx: Transaction, upstream: str, receipt: Receipt) -> Message | None:
        """The message, if the receipt has changed it."""
        if receipt.state == "pending":
            return None
        if message := self.find(tx, upstream, receipt.provider_id):
            return self.add_receipt(tx, message, receipt)
        receipts.keep_for_later(tx, upstream, receipt)
        return None

    def add_receipt(self, tx: Transaction, message: Message, receipt: Receipt) -> Message | None:
        changed = (
            receipts.join(tx, self.failure_rates, message, receipt) if message.status is SENT else message
        )
        return None if changed is message else self.save(tx, message, changed)

    def _catch_up(self, tx: Transaction, sent: Message) -> Message:
        has_webhook = sent.upstream in self._upstreams.with_webhook
        return receipts.catch_up(tx, self.failure_rates, sent, has_webhook=has_webhook)

    def refund(self, tx: Transaction, message: Message) -> None:
        if refunds := message.refunds:
            charges.refund(tx, message.id, refunds)
            recharges.note(tx, message, refunds)
            self.wake_heads(tx, [key for each in refunds for key in each.entry.keys])

    def cancel(self, tx: Transaction, message: Message, reason: str) -> Message:
        message = self.apply(tx, message, Cancel(message.policy, reason))
        self.cancel_children(tx, message, message.status)
        return message

    def cancel_children(self, tx: Transaction, parent: Message, ended: str) -> None:
        for child in self.load_many(tx, parent.children):
            if child.status in (DEFERRED, UNDELIVERABLE) and not child.in_doubt:
                self.apply(tx, child, Cancel(child.policy, f"the message it was trimmed from ended {ended}"))
            self.cancel_children(tx, child, ended)

    def outbox_has_room(self, tx: Transaction, upstream: str, client: str, messages: int = 1) -> bool:
        size = self._upstreams.config.outbox.size
        own, common = shares(size, self._upstreams.sources)
        return is_under(tx, keys.OUTBOX_SIZE, common, messages) or (
            is_under(tx, keys.OUTBOX_SIZE, size, messages)
            and is_under(tx, keys.outbox_share(upstream, client), own, messages)
        )

    def one_more_dropped(self, upstream: str, client: str, now: int) -> Charge:
        """Each is kept for an operator's retry and is never shed, so a source may have only so many."""
        outbox = self._upstreams.config.outbox
        window, ledger = outbox.retention, keys.dropped(upstream, client)
        return Charge([ledger], 1, outbox.size, now, window, window // _DROPPED_SLICES or 1, now - window)

    def outbox_is_nearly_empty(self, tx: Transaction) -> bool:
        return is_under(tx, keys.OUTBOX_SIZE, self._upstreams.config.outbox.size // 10)

    def wake(self, tx: Transaction, ids: Iterable[str]) -> None:
        """Have these messages judged now, if they are deferred."""
        for message in self.load_many(tx, sorted(ids)):
            if message.status is DEFERRED and message.due > (due := max(tx.now, message.not_before)):
                self.reschedule(tx, message, due)

    def wake_heads(self, tx: Transaction, queues: Collection[str]) -> None:
        """What these queues wait for may have come early."""
        self.reliefs += bool(queues)
        self.wake(tx, {id_at(front[0]) for front in tx.fronts(list(map(keys.queue, queues))).values()})

    def reschedule(self, tx: Transaction, message: Message, due: int) -> None:
        """Its revision stays, so it is not taken from whoever is working on it."""
        self._write(tx, machine.apply(message, Reschedule(due), tx.now))
        tx.remove(keys.due_set(message.priority), keys.due_member(message.due, message.id))
        tx.add(keys.due_set(message.priority), keys.due_member(due, message.id), message.expires)
        self.on_due(due)

    def _write(self, tx: Transaction, message: Message) -> None:
        sealed = self._vault.seal(packing.pack(message, tx.format))
        tx.put(keys.message(message.id), sealed, message.expires)
        if message.status is SENDING and len(sealed) < _SMALL:
            if len(self._just_admitted) >= _MOST_REMEMBERED:
                self._just_admitted.clear()
            self._just_admitted[message.id] = sealed, message

    def _follow_in_searches(self, tx: Transaction, old: Message, new: Message) -> None:
        if old.search and old.is_sought:
            tx.remove(keys.searches(old.upstream), keys.due_member(old.search.due, old.id))
        if new.search and new.is_sought:
            tx.add(keys.searches(new.upstream), keys.due_member(new.search.due, new.id), new.expires)
            self.on_search()

    def _follow_in_outbox(self, tx: Transaction, old: Message | None, new: Message) -> None:
        """Its due time, the outbox's size and its queues. Whoever it no longer stands before is woken."""
        is_in, was_in = new.status is DEFERRED, old is not None and old.status is DEFERRED
        members = new.members
        if old and was_in:
            tx.remove(keys.due_set(old.priority), keys.due_member(old.due, new.id))
        if is_in:
            tx.add(keys.due_set(new.priority), keys.due_member(new.due, new.id), new.expires)
            self.on_due(new.due)
            for key, member in members.items():
                tx.add(keys.queue(key), member, new.expires)
        if is_in != was_in:
            counts = [keys.OUTBOX_SIZE, keys.outbox_share(new.upstream, new.client)]
            tx.enter(Entry(counts, 1, 1 if is_in else -1, NEVER))
        before, after = old.backlog if old and was_in else "", new.backlog if is_in else ""
        for backlog, change in ((before, -1), (after, 1)) if before != after else ():
            if backlog:
                tx.enter(Entry([backlog], 1, change, new.expires))
        if old and (
            left := {keys.queue(key): member for key, member in old.members.items() - members.items()}
        ):
            fronts = tx.fronts(left)
            for name, member in left.items():
                tx.remove(name, member)
            self.wake(tx, {id_at(f[1]) for name, f in fronts.items() if f[0] == left[name] and len(f) > 1})


def make_findable(tx: Transaction, message: Message, known_id: str) -> None:
    tx.put(keys.reference(message.upstream, known_id), message.id.encode(), message.expires)


def is_under(tx: Transaction, count: str, most: int, more: int = 1) -> bool:
    """For a ledger whose one entry goes up and down."""
    return not tx.measure(Charge([count], more, most, tx.now, NEVER - 1, 1, 0, 1)).full


async def due_members(store: Store, limit: int, after: str = "") -> list[str]:
    """The first of those with a priority, then the first of the others."""
    first, others = await asyncio.gather(
        *(store.members(each, after=after, limit=limit) for each in (keys.DUE_FIRST, keys.DUE))
    )
    return first + others


async def pages(store: Store, index: str, size: int = 200) -> AsyncIterator[list[str]]:
    """All the ids in an index, oldest first."""
    after = ""
    while ids := await store.members(index, after=after, limit=size):
        after = ids[-1]
        yield ids


def _follow_with_request(tx: Transaction, old: Message, new: Message) -> None:
    key = keys.request(new.id)
    if not new.has_request:
        tx.delete(key)
    elif new.expires != old.expires and new.status is not SENDING and (sealed := tx.get(key)):
        tx.put(key, sealed, new.expires)


def _indexes(message: Message) -> list[str]:
    return _log_indexes(message) + _recipient_indexes(message)


def _log_indexes(message: Message) -> list[str]:
    indexes = [keys.log(message.upstream, message.status)]
    if campaign := message.fields.get("campaign"):
        indexes.append(keys.log(message.upstream, message.status, campaign))
    if message.client and message.status is not SENDING:
        indexes.append(keys.log_of_client(message.upstream, message.status, message.client))
    if message.policy:
        indexes.append(keys.log_of_policy(message.upstream, message.status, message.policy))
    for policy in message.shadowed:
        indexes.append(keys.log_of_policy(message.upstream, message.status, policy))
    if message.receipt and message.shown_receipt:
        indexes.append(keys.log_of_receipt(message.upstream, message.receipt))
    return indexes


def _recipient_indexes(message: Message) -> list[str]:
    indexes: list[str] = []
    if message.search and message.is_unanswered:
        indexes += map(keys.unanswered, message.tags)
    if message.status is DEFERRED:
        indexes += map(keys.deferred_to, message.tags)
    elif message.status is not SENDING:  # which keeps a send to thousands quick to admit
        indexes += map(keys.messages_to, message.tags)
    return indexes
