"""An operator records or lifts an opt-out, and says why."""

from collections.abc import Iterable

from gateway import keys
from gateway.addresses import is_account_id, normalise, phone_number
from gateway.config.problems import suggest
from gateway.delivery.context import Context
from gateway.delivery.people import consent, contacts, learning, lookup, opt_outs, users
from gateway.delivery.people.consent import Evidence
from gateway.delivery.people.opt_outs import EVERYWHERE
from gateway.policy.subject import STRANGER, Choice
from gateway.store.base import Transaction


class NoSuchThing(Exception):
    """The address, account or channel is none that a send could have, so the action would do nothing."""


async def record(ctx: Context, text: str, reason: str, scope: str, channel: str) -> None:
    """For every address of the person. An empty scope or channel is all of them."""
    await _check(ctx, scope, channel)
    names, tags = await lookup.spellings(ctx, text), await lookup.tags_of(ctx, text, whole_person=True)
    # The other spellings are guesses at what kind of id it might be, and count only if they are known.
    meant = {tag for tag, name in names.items() if name == text and is_account_id(name)}
    if "@" in text or phone_number(text, ctx.config.region):
        meant.add(contacts.tag_of(ctx.vault, "", normalise(text, ctx.config.region)))

    def write(tx: Transaction) -> list[str]:
        choice = Choice(True, tx.now, channel, reason=ctx.vault.seal(reason.encode()))
        found = [tag for tag in tags if tag in meant or contacts.load(tx, tag) != STRANGER]
        for tag in found:
            contacts.save(tx, tag, opt_outs.with_choice(contacts.load(tx, tag), scope or EVERYWHERE, choice))
        return lookup.people_of(found, tx)

    if not (people := await ctx.store.transact(write)):
        raise NoSuchThing("this is no phone number or email, and no id that the gateway knows")
    await learning.wake_deferred(ctx, people)


async def lift(ctx: Context, text: str, reason: str, scope: str, channel: str) -> None:
    """For this address and the ids of its user. Their other numbers and emails keep their own opt-outs."""
    await _check(ctx, scope, channel)
    given, person = await lookup.spellings(ctx, text), await lookup.tags_of(ctx, text, whole_person=True)

    def write(tx: Transaction) -> None:
        ids = _user_ids(ctx, tx, given)
        for tag in person:
            contact = contacts.load(tx, tag)
            if not (contact.opted_out and (tag in given or tag in ids)):
                continue
            for each in [scope] if scope else contact.opted_out:
                contact = opt_outs.with_choice(contact, each, Choice(False, tx.now, channel))
            contacts.save(tx, tag, contact)
            consent.keep(tx, ctx.vault, tag, Evidence(tx.now, scope or EVERYWHERE, reason, ""))

    await ctx.store.transact(write)


def _user_ids(ctx: Context, tx: Transaction, tags: Iterable[str]) -> set[str]:
    """Their tags. A user without a record of its own is known by the tag of its id."""
    found = set()
    for tag in tags:
        for scope, user_id in contacts.load(tx, tag).users.items():
            user = users.load(tx, ctx.vault, user_id)
            own = (
                [each.id for each in user.subscriptions if tag in _tags(ctx, scope, each.names)]
                if user
                else []
            )
            found |= _tags(ctx, scope, [*user.alias_names, *own]) if user else {user_id}
    return found


def _tags(ctx: Context, scope: str, names: Iterable[str]) -> set[str]:
    return {contacts.tag_of(ctx.vault, scope, name) for name in names}


async def _check(ctx: Context, scope: str, channel: str) -> None:
    routes = ctx.routes.values()
    configured = {r.adapter.scope(r.upstream.settings.account) for r in routes if r.upstream.settings.account}
    scopes = {*configured, *await ctx.catalog.members(keys.SCOPES)}
    if scope and scope not in scopes:
        raise NoSuchThing(f"no such account is known; {suggest(scope, scopes)}")
    channels = {each for route in routes for each in route.adapter.channels}
    if channel and channel not in channels and all(route.adapter.channels for route in routes):
        raise NoSuchThing(f"no upstream has this channel; {suggest(channel, channels)}")
