"""Making room in a store that is nearly full, by deleting the delivery log's oldest finished records before their time.

Nothing that a promise rests on is shed. Counts and opt-outs are no part of a message's record. Deferred, sending,
unknown and undeliverable messages are never looked at, and `_is_needed` keeps the rest.
"""

import heapq
from functools import partial
from itertools import islice

import structlog

from gateway import keys
from gateway.clock import SECOND
from gateway.journal.catalog import MOST_LISTED
from gateway.journal.messages import Journal
from gateway.journal.retention import RETRY_WINDOW
from gateway.message.record import CANCELLED, FAILED, REJECTED, SENT, Message
from gateway.store.base import ROOM_AGAIN, Store, Transaction
from gateway.upstreams import Upstreams

SHED_FROM, SHED_TO = 0.85, 0.8

_FIRST = (REJECTED, CANCELLED, SENT)
_LAST = (FAILED,)  # only when work would soon be refused
_BATCH = 100
_AFTER_A_BARREN_BATCH = 20

log = structlog.get_logger()


class Shedder:
    def __init__(self, store: Store, journal: Journal, upstreams: Upstreams) -> None:
        self._store = store
        self._journal = journal
        self._upstreams = upstreams
        self._statuses: tuple[str, ...] = _FIRST
        self._after = ""  # the last id that this pass has looked at
        self._shed_before = 0
        self._was_full = False
        self.fullness = 0.0
        self.is_shedding = False
        self.shed = 0  # records, since the start

    async def turn(self) -> int:
        await self._measure()
        if not self.is_shedding:
            return SECOND
        if ids := await self._oldest():
            shed = await self._store.transact(partial(self._shed, ids))
            self.shed += shed
            self._after = ids[-1]
            return 0 if shed else _AFTER_A_BARREN_BATCH
        is_desperate = self._statuses is _FIRST and (self.fullness >= ROOM_AGAIN)
        self._statuses, self._after = _LAST if is_desperate else _FIRST, ""
        return 0 if is_desperate else SECOND

    async def _measure(self) -> None:
        self._note_refusal()
        self.fullness = await self._store.check_room()
        self._note_refusal()
        if not self.is_shedding and self.fullness >= SHED_FROM:
            log.warning(
                "the store is nearly full, so the oldest finished records are being shed", used=self._used
            )
            self.is_shedding, self._statuses, self._after, self._shed_before = True, _FIRST, "", self.shed
        elif self.is_shedding and self.fullness < SHED_TO:
            log.info("shedding has ended", records=self.shed - self._shed_before, used=self._used)
            self.is_shedding = False

    def _note_refusal(self) -> None:
        if self._store.is_full and not self._was_full:
            log.error("the store is full: new messages are refused; opt-outs and the outbox use its reserve")
        elif self._was_full and not self._store.is_full:
            log.info("the store has room again", used=self._used)
        self._was_full = self._store.is_full

    @property
    def _used(self) -> str:
        return f"{self.fullness:.0%}"

    async def _oldest(self) -> list[str]:
        # Not `Catalog.upstreams`, which writes first.
        names = {*self._upstreams, *await self._store.members(keys.UPSTREAMS, limit=MOST_LISTED)}
        pages = [
            await self._store.members(keys.log(name, status), after=self._after, limit=_BATCH)
            for name in names
            for status in self._statuses
        ]
        return list(islice(heapq.merge(*pages), _BATCH))

    def _shed(self, ids: list[str], tx: Transaction) -> int:
        found = self._journal.load_many(tx, ids)
        spare = [each for each in found if each.status in self._statuses and not self._is_needed(tx, each)]
        for message in spare:
            self._journal.delete(tx, message)
        return len(spare)

    def _is_needed(self, tx: Transaction, message: Message) -> bool:
        if message.status is REJECTED:  # no claim holds to a refusal
            return False
        if message.status is FAILED and (message.public_id or message.parent):  # its caller does not know
            return True
        return (
            (message.status is SENT and message.send_at > tx.now)  # a cancel would refund it
            or self._may_be_claimed(tx, message)
            or bool(self._journal.load_many(tx, message.children))  # a cancel reaches them through it
        )

    def _may_be_claimed(self, tx: Transaction, message: Message) -> bool:
        """A record does not name its claim, so this goes by how long one can last."""
        lasts = RETRY_WINDOW
        if upstream := self._upstreams.config.upstreams.get(message.upstream):
            lasts = max(lasts, upstream.idempotency.dedupe_window)
        lasts *= 2  # a retry renews it
        if message.keyed:
            lasts = upstream.idempotency.keep if upstream else message.expires
        # The answer is kept for as long as the claim, even if the file now says less.
        return tx.now < message.updated + lasts or tx.get(keys.answer(message.id)) is not None
