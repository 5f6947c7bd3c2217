"""Messages in the store. Every change goes through `save`, which keeps the indexes and the outbox in step."""

from collections.abc import Callable
from itertools import chain
from operator import attrgetter

import structlog
from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.config.model import Config
from gateway.delivery.message import DEFERRED, FAILED, NEXT, SENDING, UNDELIVERABLE, UNKNOWN, Message
from gateway.ledger import Charge, Entry
from gateway.store.base import Transaction
from gateway.store.vault import Undecryptable, Vault
from gateway.wire import Headers, Request, Response

# An unfinished message must still be there after the gateway has been down for a while.
_DOWNTIME_ALLOWED = 30 * DAY
log = structlog.get_logger()

_SMALL = 4096
_MOST_REMEMBERED = 1024
_UNFINISHED = {SENDING, DEFERRED}
_NEEDS_REQUEST = {SENDING, DEFERRED, UNDELIVERABLE, FAILED, UNKNOWN}


class _StoredRequest(Struct, array_like=True):
    head: bytes
    body: bytes


class _StoredAnswer(Struct, array_like=True):
    status: int
    head: bytes
    body: bytes


_encode = msgpack.Encoder().encode
_decode_message = msgpack.Decoder(Message).decode
_indexed = attrgetter("status", "expires", "tags", "policy")


class Journal:
    def __init__(self, vault: Vault, config: Config) -> None:
        self._vault = vault
        self._just_admitted: dict[str, tuple[bytes, Message]] = {}  # each is read back when it settles
        self.config = config
        self.on_due: Callable[[int], None] = lambda due: None  # only a hint: the transaction may not commit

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

    def load_many(self, tx: Transaction, ids: list[str]) -> list[Message]:
        """Those that exist, in the order asked for."""
        found = tx.get_many([keys.message(message_id) for message_id in ids])
        opened = (self._open(each, sealed) for each in ids if (sealed := found.get(keys.message(each))))
        return [message for message in opened if message]

    def _open(self, message_id: str, sealed: bytes) -> Message | None:
        """One record that cannot be read must not stop the outbox or the log."""
        try:
            return _decode_message(self._vault.unseal(sealed))
        except Undecryptable:
            log.error("a message cannot be decrypted, and is passed over", id=message_id)
            return None

    def save(self, tx: Transaction, old: Message | None, new: Message) -> Message:
        """`old` is what the store holds. `new` is the caller's own copy, and is completed in place."""
        was, status, message_id = old.status if old else None, new.status, new.id
        if status is not was and status not in NEXT[was]:
            raise ValueError(f"a message cannot go from {was} to {status}")
        new.updated, new.revision = tx.now, old.revision + 1 if old else 1
        if old is None or status is not was or new.deadline != old.deadline:
            new.expires = self._expiry(new, tx.now)
        if status is DEFERRED or was is DEFERRED:
            self._follow_in_outbox(tx, old, new)
        else:
            new.due = 0

        if old is None or _indexed(new) != _indexed(old):
            for index in _indexes(old) if old else ():
                tx.remove(index, message_id)
            for index in _indexes(new):
                tx.add(index, message_id, new.expires)
        if old and old.has_request:
            self._follow_with_request(tx, old, new)
        tx.put(keys.message(new.id), sealed := self._vault.seal(_encode(new)), new.expires)
        if new.status is SENDING and len(sealed) < _SMALL:
            if len(self._just_admitted) >= _MOST_REMEMBERED:
                self._just_admitted.clear()
            self._just_admitted[message_id] = sealed, replace(new)
        return new

    def _follow_in_outbox(self, tx: Transaction, old: Message | None, new: Message) -> None:
        is_in, was_in = new.status is DEFERRED, old is not None and old.status is DEFERRED
        if old and old.due:
            tx.remove(keys.DUE, keys.due_member(old.due, new.id))
        if is_in:
            tx.add(keys.DUE, keys.due_member(new.due, new.id), new.expires)
            self.on_due(new.due)
        else:
            new.due = 0
        if is_in != was_in:
            tx.enter(Entry([keys.OUTBOX_SIZE], 1, 1 if is_in else -1, NEVER))

    def reschedule(self, tx: Transaction, message: Message, due: int) -> None:
        """Change when a deferred message is next looked at, without taking it from whoever holds it."""
        tx.remove(keys.DUE, keys.due_member(message.due, message.id))
        tx.add(keys.DUE, keys.due_member(due, message.id), message.expires)
        tx.put(
            keys.message(message.id), self._vault.seal(_encode(replace(message, due=due))), message.expires
        )
        self.on_due(due)

    def _expiry(self, message: Message, now: int) -> int:
        keep = self.config.outbox.retention
        if message.keyed and (upstream := self.config.upstreams.get(message.upstream)):
            keep = max(keep, upstream.idempotency.keep)
        if message.status in _UNFINISHED:
            return max(now, message.deadline) + max(keep, _DOWNTIME_ALLOWED)
        return max(now, message.send_at) + keep

    def _follow_with_request(self, tx: Transaction, old: Message, new: Message) -> None:
        """A stored request lasts as long as its message could still be sent, and no longer."""
        key = keys.request(new.id)
        if new.status not in _NEEDS_REQUEST or not new.has_request:
            new.has_request = False
            tx.delete(key)
        elif new.expires != old.expires and new.status is not SENDING and (sealed := tx.get(key)):
            tx.put(key, sealed, new.expires)

    def keep_request(self, tx: Transaction, message: Message, request: Request) -> None:
        """Call with a message just saved with `has_request`."""
        head = _pack([request.method, request.path, request.query], request.headers)
        tx.put(
            keys.request(message.id),
            self._vault.seal(_encode(_StoredRequest(head, request.body))),
            message.expires,
        )

    def request(self, tx: Transaction, message_id: str) -> Request | None:
        if (sealed := tx.get(keys.request(message_id))) is None:
            return None
        stored = msgpack.decode(self._vault.unseal(sealed), type=_StoredRequest)
        (method, path, query), headers = _unpack(stored.head, 3)
        return Request(method, path, query, headers, stored.body)

    def keep_answer(self, tx: Transaction, key: str, response: Response, expires: int) -> None:
        stored = _StoredAnswer(response.status, _pack([], response.headers), response.body)
        tx.put(key, self._vault.seal(_encode(stored)), expires)

    def answer(self, tx: Transaction, key: str) -> Response | None:
        if (sealed := tx.get(key)) is None:
            return None
        stored = msgpack.decode(self._vault.unseal(sealed), type=_StoredAnswer)
        return Response(stored.status, _unpack(stored.head, 0)[1], stored.body)

    def outbox_has_room(self, tx: Transaction, messages: int = 1) -> bool:
        size = Charge(
            [keys.OUTBOX_SIZE], messages, self.config.outbox.size, tx.now, NEVER - 1, 1, 0, period_start=1
        )
        return not tx.measure(size).full


def _indexes(message: Message) -> list[str]:
    indexes = [keys.log(message.upstream, message.status)]
    if campaign := message.fields.get("campaign"):
        indexes.append(keys.log(message.upstream, message.status, campaign))
    if message.policy:
        indexes.append(keys.log_of_policy(message.upstream, message.status, message.policy))
    if message.status is DEFERRED:
        indexes += map(keys.deferred_to, message.tags)
    elif message.status is not SENDING:  # which keeps a send to thousands quick to admit
        indexes += map(keys.messages_to, message.tags)
    return indexes


def _pack(first: list[str], headers: Headers) -> bytes:
    """No part of an HTTP head holds a line feed, but any may hold bytes that are not UTF-8."""
    return "\n".join(chain(first, *headers.items())).encode("utf-8", "surrogateescape")


def _unpack(head: bytes, leading: int) -> tuple[list[str], Headers]:
    parts = head.decode(errors="surrogateescape").split("\n") if head else []
    return parts[:leading], Headers(zip(parts[leading::2], parts[leading + 1 :: 2], strict=True))
