"""Refusals in the delivery log. Admission writes none of them; they come here once it has decided.

Within its source's allowance a refusal has a record of its own. Beyond it, it is counted in memory into a *merged*
record, which is written behind the traffic. Only the gateway that began a merged record writes it.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from gateway.clock import SECOND
from gateway.config.model import Config
from gateway.journal import marks
from gateway.journal.allowance import Allowance, Source
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.machine import Merge, Tally
from gateway.message.record import Message
from gateway.store.base import Store, StoreUnavailable, Transaction
from gateway.upstreams import Upstreams

PERIODS = 168  # merged records begin afresh so many times in `outbox.retention`: each hour of seven days
MOST_APART = 8  # in one period. Further ones are told apart only by what the policy file names.

_MOST_REMEMBERED = 50_000  # recipients who need no second mark
_MOST_UNWRITTEN = 2**20  # bytes of marks


@dataclass(slots=True)
class _Merged:
    message: Message
    source: str
    count: int = 0
    last: int = 0
    page: int = 0
    marks: bytearray = field(default_factory=bytearray)  # not yet written


class Refusals:
    def __init__(self, store: Store, journal: Journal, upstreams: Upstreams) -> None:
        self._store = store
        self._journal = journal
        self._upstreams = upstreams
        self._allowance = Allowance()
        self._kept_for: tuple[Config | None, int] = None, 0
        self._open: dict[tuple[str, ...], _Merged] = {}
        self._period_ends = 0
        self._marked: set[tuple[str, str]] = set()  # a record's id and a tag
        self._unwritten: dict[str, _Merged] = {}
        self._unwritten_marks = 0
        self._writing = asyncio.Lock()

    async def record(self, message: Message) -> Message:
        """The record that stands for this refusal. A store that takes no write does not change the caller's answer."""
        now, source = self._store.clock.now(), self._allowance.source_of(message)
        if self._allowance.take(source, message, now, self._longest_kept()):
            with suppress(StoreUnavailable):
                return await self._store.transact(lambda tx: self._journal.save(tx, None, message))

        merged = self._merged_for(source, message, now)
        merged.message = machine.apply(merged.message, Merge(message), now)
        merged.count, merged.last = merged.count + 1, now
        self._mark(merged, message.tags)
        self._unwritten[merged.message.id] = merged
        return merged.message

    async def covering(self, tags: Iterable[str]) -> set[str]:
        """The ids of the merged records that count a refusal to any of these."""
        return await marks.find(self._store, tags)

    async def erase(self, tags: Iterable[str]) -> int:
        """How many merged records they were in. Their counts stay."""
        await self.flush()
        self._marked.clear()
        return len(await marks.find(self._store, tags, erase=True))

    async def turn(self) -> int:
        await self.flush()
        return SECOND

    async def catch_up(self) -> None:
        """Before the log is read, which must work even while the store takes no writes."""
        with suppress(StoreUnavailable):
            await self.flush()

    async def flush(self) -> None:
        async with self._writing:
            has_marks = self._unwritten_marks > 0
            for merged in list(self._unwritten.values()):
                await self._write(merged)
            if has_marks:
                await marks.keep_within_bound(self._store)
            # Only after a write, so that records do not pile up in memory while the store takes none.
            if self._store.clock.now() >= self._period_ends:
                self._open.clear()
                self._marked.clear()

    def _longest_kept(self) -> int:
        if (config := self._upstreams.config) is not self._kept_for[0]:
            keyed = (upstream.idempotency.keep for upstream in config.upstreams.values())
            self._kept_for = config, max(SECOND, config.outbox.retention, *keyed)
        return self._kept_for[1]

    def _merged_for(self, source: Source, message: Message, now: int) -> _Merged:
        key: tuple[str, ...] = (*source, message.operation, message.policy, message.reason)
        if key not in self._open and len(self._open) >= MOST_APART:
            source = message.upstream, message.client
            key = (*source, message.operation, message.policy)
        if (merged := self._open.get(key)) is None:
            if not self._open:
                self._period_ends = now + self._upstreams.config.outbox.retention // PERIODS
            merged = self._open[key] = _Merged(message, " ".join(source))
        return merged

    def _mark(self, merged: _Merged, tags: list[str]) -> None:
        for tag in tags:
            if (known := (merged.message.id, tag)) in self._marked:
                continue
            if self._unwritten_marks >= _MOST_UNWRITTEN and len(merged.marks) >= marks.PAGE:
                return
            if len(self._marked) >= _MOST_REMEMBERED:
                self._marked.clear()
            self._marked.add(known)
            merged.marks += marks.of(tag)
            self._unwritten_marks += marks.MARK

    async def _write(self, merged: _Merged) -> None:
        """It writes totals, so a write that is repeated counts nothing twice."""
        tally, new_marks = Tally(merged.count, merged.last), bytes(merged.marks)
        merged.page = await self._store.transact(partial(self._save, merged, tally, new_marks))
        del merged.marks[: len(new_marks)]
        self._unwritten_marks -= len(new_marks)
        if merged.count == tally.count:
            del self._unwritten[merged.message.id]

    def _save(self, merged: _Merged, tally: Tally, new_marks: bytes, tx: Transaction) -> int:
        saved = self._journal.save(tx, None, machine.apply(merged.message, tally, tx.now))
        if not new_marks:
            return merged.page
        return marks.append(tx, saved.id, merged.source, merged.page, new_marks, saved.expires)
