"""Finding a person by any of their addresses, and everything that is known of them."""

from collections.abc import Iterable
from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.addresses import is_account_id, normalise
from gateway.delivery.context import Context
from gateway.delivery.people import consent, contacts, users
from gateway.delivery.people.consent import Evidence
from gateway.delivery.people.users import User
from gateway.ledger import Fit
from gateway.policy.rulebook import Limit, Rule
from gateway.policy.subject import STRANGER, Contact
from gateway.store.base import Transaction


class Count(Struct):
    """One ledger that is kept for a person, or for one of their addresses."""

    rule: Rule
    limit: Limit
    upstream: str
    per: dict[str, str]
    tag: str
    key: str


class Dossier(Struct):
    names: dict[str, str]  # tag -> address, where it was given or a user's record holds it
    contacts: dict[str, Contact]  # by tag; only those of which something is known
    users: list[tuple[str, User]]  # each with its scope
    consents: dict[str, list[Evidence]]  # by tag
    counts: list[tuple[Count, int, Fit]]  # each with its maximum


async def spellings(ctx: Context, text: str) -> dict[str, str]:
    """Each address that the text may be, under its tag."""
    text = text.strip()
    address = normalise(text, ctx.config.region)
    found = {} if is_account_id(address) else {contacts.tag_of(ctx.vault, "", address): address}
    found |= dict.fromkeys(contacts.former_tags(ctx.vault, address), address)
    # An external id can look like anything, and a UUID can be any kind of id.
    ids = [f"external_id:{text}", f"customer_id:{text}", f"subscription:{address}", f"onesignal_id:{address}"]
    if is_account_id(text):
        ids += [text, address] if address.startswith(("subscription:", "onesignal_id:")) else [text]
    scopes = {route.adapter.scope(route.upstream.settings.account) for route in ctx.routes.values()}
    for scope in sorted({*scopes, *await ctx.catalog.members(keys.SCOPES)}):
        found |= {contacts.tag_of(ctx.vault, scope, each): each for each in ids}
    return found


async def tags_of(ctx: Context, text: str, *, whole_person: bool) -> list[str]:
    """The tags that an address in any spelling may stand for. Most of them will be nobody's."""
    tags = dict.fromkeys(await spellings(ctx, text))
    if whole_person:
        for person in await ctx.store.transact(partial(people_of, list(tags))):
            tags |= dict.fromkeys(
                await ctx.store.members(keys.addresses_of(person), limit=contacts.MOST_ADDRESSES)
            )
    return list(tags)


def people_of(tags: Iterable[str], tx: Transaction) -> list[str]:
    return list({contacts.load(tx, tag).person or tag: None for tag in tags})


async def counts_of(ctx: Context, tags: list[str], people: list[str]) -> list[Count]:
    found: dict[str, Count] = {}
    for route in ctx.routes.values():
        for rule in route.rulebook.rules:
            for name in await ctx.catalog.counts(rule) if rule.by else ():
                for limit in rule.limits:
                    prefix, per = keys.ledger(rule.policy.name, limit.unit, name), keys.parse_count_name(name)
                    for tag in people if rule.by == "person" else tags:
                        found.setdefault(prefix + tag, Count(rule, limit, route.name, per, tag, prefix + tag))
    return list(found.values())


async def look_up(ctx: Context, text: str, subscribers: dict[str, int | None]) -> Dossier:
    """`subscribers` has each upstream's number, for the limits that depend on it."""
    names, tags = await spellings(ctx, text), await tags_of(ctx, text, whole_person=True)
    counts = await counts_of(ctx, tags, await ctx.store.transact(partial(people_of, tags)))

    def gather(tx: Transaction) -> Dossier:
        known = {tag: contact for tag in tags if (contact := contacts.load(tx, tag)) != STRANGER}
        dossier = Dossier(dict(names), known, [], {}, [])
        for scope, user_id in {pair: None for contact in known.values() for pair in contact.users.items()}:
            if user := users.load(tx, ctx.vault, user_id):
                dossier.users.append((scope, user))
                dossier.names |= {contacts.tag_of(ctx.vault, scope, name): name for name in user.names}
        dossier.consents = {tag: given for tag in tags if (given := consent.recorded(tx, ctx.vault, tag))}
        for count in counts:
            if (maximum := count.rule.maximum(count.limit, subscribers[count.upstream])) is not None:
                charge = count.limit.charge([count.key], 0, maximum, tx.now, tx.now)
                dossier.counts.append((count, maximum, tx.measure(charge)))
        return dossier

    return await ctx.store.transact(gather)
