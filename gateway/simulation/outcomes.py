"""What a policy test or a recording says became of a message, told to the gateway once it has sent that message."""

import asyncio
from collections import defaultdict
from functools import partial
from typing import get_args

from gateway.clock import SECOND
from gateway.core import Gateway
from gateway.message.record import DEFERRED, SENDING, SENT, Message
from gateway.providers.facts import Receipt, ReceiptReason
from gateway.store.base import Transaction

REFUSED = "refused"

_RECEIPTS = {
    "delivered": Receipt("", "delivered"),
    "read": Receipt("", "read"),
    "sent": Receipt("", "sent"),
    "undelivered": Receipt("", "undelivered", "other"),
    **{reason: Receipt("", "undelivered", reason) for reason in get_args(ReceiptReason) if reason != "other"},
}
WORDS = (*_RECEIPTS, REFUSED)


def word_for(message: Message) -> str:
    return message.receipt if message.receipt_reason in ("", "other") else message.receipt_reason


class Outcomes:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._owed: defaultdict[str, list[tuple[str, int]]] = defaultdict(list)

    async def give(self, message_id: str, word: str, delay: int, *, is_in_progress: bool) -> None:
        """`delay` runs from when it is sent. One that is never sent has no outcome."""
        message = await self._gateway.store.transact(lambda tx: self._gateway.journal.load(tx, message_id))
        if message and message.status is SENT:
            self._gateway.tasks.spawn(self._tell(message_id, word, delay))
        elif is_in_progress or (message and message.status in (DEFERRED, SENDING)):
            self._owed[message_id].append((word, delay))

    def settled(self, message: Message) -> None:
        for word, delay in self._owed.pop(message.id, ()) if message.status is not DEFERRED else ():
            if message.status is SENT:
                self._gateway.tasks.spawn(self._tell(message.id, word, delay))

    async def _tell(self, message_id: str, word: str, delay: int) -> None:
        await asyncio.sleep(delay / SECOND)
        await self._gateway.store.transact(partial(self._record, message_id, word))

    def _record(self, message_id: str, word: str, tx: Transaction) -> None:
        journal = self._gateway.journal
        if not (message := journal.load(tx, message_id)):
            return
        if word == REFUSED:  # simulated providers take everything, so only its counts are told
            journal.failure_rates.count(tx, message, failed=True)
        else:
            journal.add_receipt(tx, message, _RECEIPTS[word])
