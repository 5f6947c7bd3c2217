"""Finding a person by any of their addresses, and everything that is known of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.addresses import is_account_id, normalise
from gateway.config.model import Ramp
from gateway.journal import ramps
from gateway.journal.catalog import Catalog
from gateway.ledger import Fit
from gateway.people import consent, contacts, users
from gateway.people.consent import Evidence
from gateway.people.users import User
from gateway.policy.kinds import Limit
from gateway.policy.rulebook import Rule
from gateway.policy.subject import STRANGER, Contact
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstreams

_TEXTS_SHOWN = 20  # of a person's counts under `per: content`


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


@dataclass(frozen=True, slots=True)
class Lookup:
    store: Store
    vault: Vault
    catalog: Catalog
    upstreams: Upstreams

    async def spellings(self, text: str) -> dict[str, str]:
        """Each address that the text may be, under its tag."""
        text = text.strip()
        address = normalise(text, self.upstreams.config.region)
        found = {} if is_account_id(address) else {contacts.tag_of(self.vault, "", address): address}
        found |= dict.fromkeys(contacts.former_tags(self.vault, address), address)
        # An external id can look like anything, and a UUID can be any kind of id.
        ids = [
            f"external_id:{text}",
            f"customer_id:{text}",
            f"subscription:{address}",
            f"onesignal_id:{address}",
        ]
        if is_account_id(text):
            ids += [text, address] if address.startswith(("subscription:", "onesignal_id:")) else [text]
        scopes = {upstream.scope(upstream.config.settings.account) for upstream in self.upstreams.values()}
        scopes.update(await self.catalog.scopes())
        for scope in sorted({*scopes, *map(self.upstreams.conceal_scope, scopes)}):
            found |= {contacts.tag_of(self.vault, scope, each): each for each in ids}
        return found

    async def tags_of(self, text: str, *, whole_person: bool) -> list[str]:
        """The tags that an address in any spelling may stand for. Most of them will be nobody's."""
        tags = dict.fromkeys(await self.spellings(text))
        if whole_person:
            for person in await self.store.transact(partial(people_of, list(tags))):
                tags |= dict.fromkeys(
                    await self.store.members(keys.addresses_of(person), limit=contacts.MOST_ADDRESSES)
                )
        return list(tags)

    async def counts_of(self, tags: list[str], people: list[str]) -> list[Count]:
        found: dict[str, Count] = {}
        for upstream in self.upstreams.values():
            for rule in upstream.rulebook.rules:
                for name in await self.catalog.counts(rule) if rule.by else ():
                    for limit in rule.limits:
                        prefix = keys.ledger(rule.policy.name, limit.unit, name)
                        per = self.upstreams.conceal(keys.parse_count_name(name))
                        for tag in people if rule.by == "person" else tags:
                            found.setdefault(
                                prefix + tag, Count(rule, limit, upstream.name, per, tag, prefix + tag)
                            )
        return list(found.values())

    async def _some_texts(self, tags: set[str]) -> list[Count]:
        rules = {
            rule.policy.name: (rule, name)
            for name, upstream in self.upstreams.items()
            for rule in upstream.rulebook.rules
            if rule.per_content and rule.by and rule.limits
        }
        found = []
        for tag in tags if rules else ():
            for prefix in await self.store.members(keys.texts_to(tag), limit=_TEXTS_SHOWN):
                policy, count = keys.parse_ledger(prefix)
                if policy in rules:
                    rule, upstream = rules[policy]
                    per = keys.parse_count_name(count)
                    found.append(Count(rule, rule.limits[0], upstream, per, tag, prefix + tag))
        return found

    async def look_up(self, text: str, subscribers: Callable[[str], int | None]) -> Dossier:
        """`subscribers` gives each upstream's number, for the limits that depend on it."""
        names, tags = await self.spellings(text), await self.tags_of(text, whole_person=True)
        people = await self.store.transact(partial(people_of, tags))
        counts = await self.counts_of(tags, people) + await self._some_texts({*tags, *people})

        def gather(tx: Transaction) -> Dossier:
            known = {tag: contact for tag in tags if (contact := contacts.load(tx, tag)) != STRANGER}
            dossier = Dossier(dict(names), known, [], {}, [])
            for scope, user_id in {
                pair: None for contact in known.values() for pair in contact.users.items()
            }:
                if user := users.load(tx, self.vault, user_id):
                    dossier.users.append((scope, user))
                    dossier.names |= {contacts.tag_of(self.vault, scope, name): name for name in user.names}
            dossier.consents = {
                tag: given for tag in tags if (given := consent.recorded(tx, self.vault, tag))
            }
            for count in counts:
                if (maximum := count.rule.maximum(count.limit, subscribers(count.upstream))) is not None:
                    if isinstance(ramp := count.limit.max, Ramp):
                        maximum = ramps.grown_to(tx, ramp, count.key, "", ())
                    charge = count.limit.charge([count.key], 0, maximum, tx.now, tx.now)
                    dossier.counts.append((count, maximum, tx.measure(charge)))
            return dossier

        return await self.store.transact(gather)


def people_of(tags: Iterable[str], tx: Transaction) -> list[str]:
    return list({contacts.load(tx, tag).person or tag: None for tag in tags})
