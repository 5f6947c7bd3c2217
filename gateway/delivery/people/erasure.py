"""Forgetting a person. Only an opt-out is kept, under the keyed hash of its address.

Messages go first and the links between addresses last, so an erasure that was cut short can be run again.
"""

import asyncio
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery import settlement
from gateway.delivery.context import Context
from gateway.delivery.message import (
    CANCELLED,
    DEFERRED,
    SENDING,
    UNDELIVERABLE,
    UNKNOWN,
    Held,
    Message,
)
from gateway.delivery.people import contacts, groups, lookup, opt_outs
from gateway.policy.subject import Contact
from gateway.store.base import Transaction
from gateway.wire import Request, Unreadable

_PATIENCE = 10 * SECOND  # for messages that are with the provider
_PAGE = 50
_REASON = "its recipient was erased"
# Any other field is the operator's own, and may have been read from the person's data.
_IMPERSONAL = (
    "upstream",
    "operation",
    "direction",
    "channel",
    "account",
    "line",
    "class",
    "campaign",
    "kind",
)


class Erased(Struct):
    addresses: int = 0
    opt_outs_kept: int = 0
    messages: int = 0
    cancelled: int = 0
    kept: list[str] = []  # unsent messages to a group, which cannot go to the others without the person


class StillSending(Exception):
    """A message to the person is with the provider, and would write them back when it settles."""


async def erase(ctx: Context, text: str) -> Erased:
    tags = await lookup.tags_of(ctx, text, whole_person=True)
    persons = await ctx.store.transact(partial(lookup.people_of, tags))
    everyone, erased = frozenset({*tags, *persons}), Erased()
    await _let_sends_finish(ctx, everyone)
    for index in (*map(keys.deferred_to, tags), *map(keys.messages_to, tags)):
        after = ""
        while ids := await ctx.store.members(index, after=after, limit=_PAGE):
            after = ids[-1]
            for old, new in await ctx.store.transact(partial(_strike_from, ctx, ids, everyone)):
                if new is None:
                    erased.kept = sorted({*erased.kept, old.id})
                    continue
                erased.messages += 1
                if new.status is not old.status:
                    erased.cancelled += 1
                    ctx.observer.settled(new)

    ledgers = [count.key for count in await lookup.counts_of(ctx, tags, list(everyone))]
    uses = [keys.uses(ledger, person) for ledger in await _distinct_counts(ctx) for person in everyone]
    for tag in everyone:
        while chats := await ctx.store.members(keys.groups_of(tag), limit=_PAGE):
            await ctx.store.transact(partial(_leave_groups, tag, chats))
    known = await ctx.store.transact(partial(_forget, everyone, ledgers, uses))
    erased.addresses, erased.opt_outs_kept = len(known), sum(bool(contact.opted_out) for contact in known)
    for recent in ctx.catalog.recent.values():
        for key in [key for key, b in recent.items() if any(t.tag in everyone for t in b.demand.targets)]:
            del recent[key]
    return erased


async def _let_sends_finish(ctx: Context, tags: frozenset[str]) -> None:
    def still_sending(ids: list[str], tx: Transaction) -> list[str]:
        found = ctx.journal.load_many(tx, ids)
        return [m.id for m in found if m.status is SENDING and not tags.isdisjoint(m.tags)]

    ids = []
    for name, route in ctx.routes.items():
        ids += await ctx.store.members(keys.log(name, SENDING), limit=16 * route.upstream.connections)
    give_up_at = ctx.clock.now() + _PATIENCE
    while ids := await ctx.store.transact(partial(still_sending, ids)):
        if ctx.clock.now() > give_up_at:
            raise StillSending("a message to this person is being sent; nothing was erased, so try again")
        await asyncio.sleep(0.1)


async def _distinct_counts(ctx: Context) -> set[str]:
    return {
        keys.ledger(rule.policy.name, "contacts", count)
        for rule in ctx.rules()
        if any(limit.unit == "contacts" for limit in rule.limits)
        for count in await ctx.catalog.counts(rule)
    }


def _strike_from(
    ctx: Context, ids: list[str], tags: frozenset[str], tx: Transaction
) -> list[tuple[Message, Message | None]]:
    """Each message as it was and as it is now, or None if it had to be left alone."""
    found = [message for message in ctx.journal.load_many(tx, ids) if not tags.isdisjoint(message.tags)]
    return [(old, _strike(ctx, tx, old, tags)) for old in found]


def _strike(ctx: Context, tx: Transaction, old: Message, tags: frozenset[str]) -> Message | None:
    others = {tag: address for tag, address in zip(old.tags, old.recipients, strict=True) if tag not in tags}
    request = _request_for(ctx, tx, old, set(others.values())) if others and old.has_request else None
    if old.status is SENDING or (others and old.has_request and request is None):
        return None
    message = replace(old, tags=list(others), recipients=list(others.values()), has_request=bool(request))
    message.lanes, message.own_lanes, message.due = [], [], max(tx.now, old.not_before)
    if not others:
        message.fields = {name: value for name, value in old.fields.items() if name in _IMPERSONAL}
        if old.status in (DEFERRED, UNDELIVERABLE):
            message.status, message.reason = UNKNOWN if old.in_doubt else CANCELLED, _REASON
    message.held = [held for each in old.held if (held := _held_for_others(each, tags))]
    tx.delete(keys.answer(old.id))  # a provider's answer may name its recipients
    if old.status in (DEFERRED, UNDELIVERABLE):
        return settlement.rest(ctx, tx, old, message, request)
    ctx.journal.save(tx, old, message)
    if request:
        ctx.journal.keep_request(tx, message, request)
    return message


def _request_for(ctx: Context, tx: Transaction, message: Message, keep: set[str]) -> Request | None:
    route, request = ctx.routes.get(message.upstream), ctx.journal.request(tx, message.id)
    if route is None or request is None or route.upstream.provider != message.provider:
        return None
    try:
        call = route.adapter.read(request)
    except Unreadable:
        return None
    return route.adapter.with_recipients(call, keep, keep_key=True) if call.trimmable else None


def _held_for_others(held: Held, tags: frozenset[str]) -> Held | None:
    ledgers = [key for key in held.entry.keys if key.rpartition("|")[2] not in tags]
    counted = [person for person in held.contacts if person not in tags]
    if not ledgers or (held.contacts and not counted):
        return None
    return replace(held, entry=replace(held.entry, keys=ledgers), contacts=counted)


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
