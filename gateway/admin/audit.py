"""The audit log in the store: the latest actions and reloads of the whole fleet."""

import asyncio
from collections import deque
from contextlib import suppress
from functools import partial
from typing import Literal

import structlog
from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY
from gateway.message.ids import Ids, created_at
from gateway.store.base import Store, StoreUnavailable, Transaction

MOST_ENTRIES = 5000
KEPT_FOR = 400 * DAY

_MOST_UNWRITTEN = 100
_DELETED_AT_ONCE = 100

log = structlog.get_logger()


class Entry(Struct, frozen=True, omit_defaults=True):
    id: str  # which holds its time
    who: str
    action: str
    target: str
    reason: str = ""
    outcome: Literal["unconfirmed", "done", "failed"] = "unconfirmed"
    detail: str = ""
    messages: list[str] = []


_decode = msgpack.Decoder(Entry).decode


class AuditLog:
    def __init__(self, store: Store, ids: Ids) -> None:
        self._store = store
        self._ids = ids
        self._unwritten: deque[Entry] = deque(maxlen=_MOST_UNWRITTEN)
        self.woken = asyncio.Event()

    def next_id(self) -> str:
        return self._ids.next(self._store.clock.now())

    async def announce(self, entry: Entry) -> None:
        """Before an action, so that none goes unrecorded, even if the process dies in it."""
        await self._store.transact(partial(_write, [entry]))

    async def withdraw(self, entry: Entry) -> None:
        """The action was refused, and changed nothing."""
        with suppress(StoreUnavailable):
            await self._store.transact(partial(_delete, [entry.id]))

    async def record(self, entry: Entry) -> None:
        """What has happened cannot be undone for want of a store, so its entry waits for one."""
        log.info(
            "audit",
            who=entry.who,
            action=entry.action,
            target=entry.target,
            reason=entry.reason,
            outcome=entry.outcome,
        )
        self._unwritten.append(entry)
        try:
            await self._flush()
        except StoreUnavailable:
            self.woken.set()

    async def turn(self) -> None:
        self.woken.clear()
        await self._flush()

    async def page(self, before: str, limit: int) -> tuple[list[Entry], str]:
        """Newest first, and where the next page starts, if there is one."""
        ids = await self._store.members(keys.AUDIT, before=before, limit=limit + 1, reverse=True)
        names = list(map(keys.audit_entry, ids[:limit]))
        found = await self._store.transact(lambda tx: tx.get_many(names))
        return [_decode(found[name]) for name in names if name in found], ids[-2] if len(ids) > limit else ""

    async def _flush(self) -> None:
        if not (entries := list(self._unwritten)):
            return
        await self._store.transact(partial(_write, entries))
        self._unwritten = deque((each for each in self._unwritten if each not in entries), _MOST_UNWRITTEN)
        # The oldest are read first, so that two gateways that do this at once delete the same ones.
        oldest = await self._store.members(keys.AUDIT, limit=_DELETED_AT_ONCE)
        if (excess := await self._store.count(keys.AUDIT) - MOST_ENTRIES) > 0:
            await self._store.transact(partial(_delete, oldest[:excess]))


def _write(entries: list[Entry], tx: Transaction) -> None:
    for entry in entries:
        expires = created_at(entry.id) + KEPT_FOR
        tx.put(keys.audit_entry(entry.id), msgpack.encode(entry), expires)
        tx.add(keys.AUDIT, entry.id, expires)


def _delete(ids: list[str], tx: Transaction) -> None:
    for each in ids:
        tx.delete(keys.audit_entry(each))
        tx.remove(keys.AUDIT, each)
