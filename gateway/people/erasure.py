"""Forgetting a person. Only an opt-out is kept, under the keyed hash of its address.

Messages go first and the links between addresses last, so an erasure that was cut short can be run again.
"""

import asyncio
from dataclasses import dataclass
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.journal import failure_rates, texts
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal, pages
from gateway.journal.refusals import Refusals
from gateway.message import machine
from gateway.message.machine import Cancel, Erase
from gateway.message.record import DEFERRED, SENDING, UNDELIVERABLE, Message, Refund
from gateway.observer import Observer
from gateway.people import contacts, groups, opt_outs
from gateway.people.lookup import Lookup, people_of
from gateway.policy.subject import Contact
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams
from gateway.wire import Request, Unreadable

_PATIENCE = 10 * SECOND  # for messages that are with the provider
_PAGE = 50
_REASON = "its recipient was erased"


class Erased(Struct):
    addresses: int = 0
    opt_outs_kept: int = 0
    messages: int = 0
    cancelled: int = 0
    kept: list[str] = []  # unsent messages to a group, which cannot go to the others without the person


class StillSending(Exception):
    """A message to the person is with the provider, and would write them back when it settles."""


def _for_others(refund: Refund, tags: frozenset[str]) -> Refund | None:
    ledgers = [key for key in refund.entry.keys if key.rpartition("|")[2] not in tags]
    counted = [person for person in refund.contacts if person not in tags]
    if not ledgers or (refund.contacts and not counted):
        return None
    return replace(refund, entry=replace(refund.entry, keys=ledgers), contacts=counted)


@dataclass(frozen=True, slots=True)
class Erasure:
    store: Store
    journal: Journal
    refusals: Refusals
    catalog: Catalog
    upstreams: Upstreams
    lookup: Lookup
    observer: Observer

    async def erase(self, text: str) -> Erased:
        tags = await self.lookup.tags_of(text, whole_person=True)
        persons = await self.store.transact(partial(people_of, tags))
        everyone, erased = frozenset({*tags, *persons}), Erased()
        await self._let_sends_finish(everyone)
        for index in (*map(keys.deferred_to, tags), *map(keys.messages_to, tags)):
            async for ids in pages(self.store, index, _PAGE):
                for old, new in await self.store.transact(partial(self._strike_from, ids, everyone)):
                    if new is None:
                        erased.kept = sorted({*erased.kept, old.id})
                        continue
                    erased.messages += 1
                    if new.status is not old.status:
                        erased.cancelled += 1
                        self.observer.settled(new)
        erased.messages += await self.refusals.erase(tags)

        ledgers = [count.key for count in await self.lookup.counts_of(tags, list(everyone))]
        uses = [keys.uses(ledger, person) for ledger in await self._distinct_counts() for person in everyone]
        uses += map(keys.first_use, ledgers)
        for tag in everyone:
            while chats := await self.store.members(keys.groups_of(tag), limit=_PAGE):
                await self.store.transact(partial(_leave_groups, tag, chats))
        await self._forget_failures(everyone)
        await texts.forget(self.store, everyone)
        known = await self.store.transact(partial(_forget, everyone, ledgers, uses))
        erased.addresses, erased.opt_outs_kept = len(known), sum(bool(contact.opted_out) for contact in known)
        self.catalog.forget(everyone)
        return erased

    async def _let_sends_finish(self, tags: frozenset[str]) -> None:
        def still_sending(ids: list[str], tx: Transaction) -> list[str]:
            found = self.journal.load_many(tx, ids)
            return [m.id for m in found if m.status is SENDING and not tags.isdisjoint(m.tags)]

        ids = []
        for name, upstream in self.upstreams.items():
            ids += await self.store.members(keys.log(name, SENDING), limit=16 * upstream.config.connections)
        give_up_at = self.store.clock.now() + _PATIENCE
        while ids := await self.store.transact(partial(still_sending, ids)):
            if self.store.clock.now() > give_up_at:
                raise StillSending("a message to this person is being sent; nothing was erased, so try again")
            await asyncio.sleep(0.1)

    async def _forget_failures(self, tags: frozenset[str]) -> None:
        counts = {
            (rule.policy.name, keys.ledger(rule.policy.name, "nothing", count) + tag)
            for rule in self.upstreams.rules()
            if rule.by and rule.counts_failures
            for count in await self.catalog.counts(rule)
            for tag in tags
        }

        def forget(tx: Transaction) -> None:
            for policy, key in counts:
                failure_rates.forget(tx, policy, key)

        if counts:
            await self.store.transact(forget)

    async def _distinct_counts(self) -> set[str]:
        return {
            keys.ledger(rule.policy.name, "contacts", count)
            for rule in self.upstreams.rules()
            if any(limit.unit == "contacts" for limit in rule.limits)
            for count in await self.catalog.counts(rule)
        }

    def _strike_from(
        self, ids: list[str], tags: frozenset[str], tx: Transaction
    ) -> list[tuple[Message, Message | None]]:
        """Each message as it was and as it is now, or None if it had to be left alone."""
        found = [message for message in self.journal.load_many(tx, ids) if not tags.isdisjoint(message.tags)]
        return [(old, self._strike(tx, old, tags)) for old in found]

    def _strike(self, tx: Transaction, old: Message, tags: frozenset[str]) -> Message | None:
        others = {
            tag: address for tag, address in zip(old.tags, old.recipients, strict=True) if tag not in tags
        }
        request = self._request_for(tx, old, set(others.values())) if others and old.has_request else None
        if old.status is SENDING or (others and old.has_request and request is None):
            return None
        refunds = [refund for each in old.refunds if (refund := _for_others(each, tags))]
        message = machine.apply(old, Erase(list(others.values()), list(others), refunds), tx.now)
        if not others and old.status in (DEFERRED, UNDELIVERABLE):
            message = machine.apply(message, Cancel(message.policy, _REASON), tx.now)
        tx.delete(keys.answer(old.id))  # a provider's answer may name its recipients
        return self.journal.save(tx, old, message, request)

    def _request_for(self, tx: Transaction, message: Message, keep: set[str]) -> Request | None:
        upstream, request = self.upstreams.get(message.upstream), self.journal.request(tx, message.id)
        if upstream is None or request is None or upstream.config.provider != message.provider:
            return None
        try:
            call = upstream.adapter.read(request)
        except Unreadable:
            return None
        return upstream.adapter.with_recipients(call, keep, keep_key=True) if call.trimmable else None


def _leave_groups(member: str, chats: list[str], tx: Transaction) -> None:
    kept = opt_outs.only_opt_outs(contacts.load(tx, member))
    for chat in chats:
        groups.forget(tx, chat, member, kept)


def _forget(tags: frozenset[str], ledgers: list[str], uses: list[str], tx: Transaction) -> list[Contact]:
    known = []
    for tag in tags:
        if tx.get(keys.contact(tag)) is not None:
            known.append(contact := contacts.load(tx, tag))
            contacts.save(tx, tag, opt_outs.only_opt_outs(contact))
            for scope in contact.opted_out:
                tx.delete(keys.confirmation(tag, scope))
            tx.remove(keys.addresses_of(contact.person or tag), tag)
            for user_id in contact.users.values():
                tx.delete(keys.user(user_id))
        tx.delete(keys.consents(tag))
        tx.delete(keys.group(tag))
        tx.delete(keys.last_reply(tag))
    for ledger in ledgers:
        tx.clear(ledger, NEVER)
    for key in uses:
        tx.delete(key)
    return known
