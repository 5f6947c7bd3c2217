"""Whose hands a message is in, and taking it over from a gateway that died in the middle of an attempt.

A message being judged or sent carries its gateway's name, which is good for as long as that gateway's heartbeat is.
"""

from collections.abc import AsyncIterator, Iterable
from functools import partial

from gateway import keys
from gateway.clock import MINUTE
from gateway.delivery.attempts import retries
from gateway.delivery.in_progress import InProgress
from gateway.journal.messages import Journal, pages
from gateway.message.machine import TakeOver
from gateway.message.record import SENDING, Message
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams

_TIME_FOR_OTHERS = MINUTE


class Owners:
    def __init__(self, name: str, store: Store, journal: Journal, upstreams: Upstreams) -> None:
        self.name = name  # this gateway's
        self.in_hand = InProgress()  # by message id
        self._store = store
        self._journal = journal
        self._upstreams = upstreams

    def is_attended(self, tx: Transaction, message: Message) -> bool:
        if message.owner == self.name:
            return message.id in self.in_hand
        return (
            bool(message.owner) and self._store.shared and tx.get(keys.heartbeat(message.owner)) is not None
        )

    def take_over(self, tx: Transaction, message: Message) -> Message:
        """If the outbox has the request and a repeat is harmless, it goes again."""
        repeat_within = None
        if message.has_request and (upstream := self._upstreams.get(message.upstream)):
            retry = upstream.config.retry
            repeat_within = retry.give_up_after if retries.may_repeat(retry, message, tx.now) else None
        return self._journal.apply(tx, message, TakeOver(repeat_within))

    async def take_over_orphans(self, upstreams: Iterable[str]) -> AsyncIterator[Message]:
        def take_over(ids: list[str], tx: Transaction) -> list[Message]:
            return [self.take_over(tx, message) for message in self._orphans(ids, tx)]

        for upstream in upstreams:
            async for ids in pages(self._store, keys.log(upstream, SENDING)):
                # Found first and taken apart, so that no write has to win a race with the living gateways' messages.
                others = [each for each in ids if each not in self.in_hand]
                if orphans := await self._store.transact(partial(self._orphans, others)):
                    for message in await self._store.transact(
                        partial(take_over, [each.id for each in orphans])
                    ):
                        yield message

    def _orphans(self, ids: list[str], tx: Transaction) -> list[Message]:
        found = self._journal.load_many(tx, ids)
        # One whose upstream this gateway does not know is left, for a while, to a gateway that could send it again.
        theirs = tx.now - _TIME_FOR_OTHERS if self._store.shared else tx.now
        known = (each for each in found if each.upstream in self._upstreams or each.updated <= theirs)
        return [each for each in known if each.status is SENDING and not self.is_attended(tx, each)]
