"""An operator records or lifts an opt-out, and says why."""

from collections.abc import Iterable
from dataclasses import dataclass

from gateway.addresses import is_account_id, normalise, phone_number
from gateway.config.problems import suggest
from gateway.journal.catalog import Catalog
from gateway.people import consent, contacts, opt_outs, users
from gateway.people.consent import Evidence
from gateway.people.learning import Learning
from gateway.people.lookup import Lookup, people_of
from gateway.people.opt_outs import EVERYWHERE
from gateway.policy.subject import STRANGER, Choice
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstreams


class NoSuchThing(Exception):
    """The address, account or channel is none that a send could have, so the action would do nothing."""


@dataclass(frozen=True, slots=True)
class OperatorChoices:
    store: Store
    vault: Vault
    catalog: Catalog
    upstreams: Upstreams
    lookup: Lookup
    learning: Learning

    async def record(self, text: str, reason: str, scope: str, channel: str) -> None:
        """For every address of the person. An empty scope or channel is all of them."""
        scope = self.upstreams.conceal_scope(scope)
        await self._check(scope, channel)
        names, tags = await self.lookup.spellings(text), await self.lookup.tags_of(text, whole_person=True)
        # The other spellings are guesses at what kind of id it might be, and count only if they are known.
        meant = {tag for tag, name in names.items() if name == text and is_account_id(name)}
        if "@" in text or phone_number(text, self.upstreams.config.region):
            meant.add(contacts.tag_of(self.vault, "", normalise(text, self.upstreams.config.region)))

        def write(tx: Transaction) -> list[str]:
            choice = Choice(True, tx.now, channel, reason=self.vault.seal(reason.encode()))
            found = [tag for tag in tags if tag in meant or contacts.load(tx, tag) != STRANGER]
            for tag in found:
                contacts.save(
                    tx, tag, opt_outs.with_choice(contacts.load(tx, tag), scope or EVERYWHERE, choice)
                )
            return people_of(found, tx)

        if not (people := await self.store.transact(write)):
            raise NoSuchThing("this is no phone number or email, and no id that the gateway knows")
        await self.learning.wake_deferred(people)

    async def lift(self, text: str, reason: str, scope: str, channel: str) -> None:
        """For this address and the ids of its user. Their other numbers and emails keep their own opt-outs."""
        scope = self.upstreams.conceal_scope(scope)
        await self._check(scope, channel)
        given, person = await self.lookup.spellings(text), await self.lookup.tags_of(text, whole_person=True)

        def write(tx: Transaction) -> None:
            ids = self._user_ids(tx, given)
            for tag in person:
                contact = contacts.load(tx, tag)
                if not (contact.opted_out and (tag in given or tag in ids)):
                    continue
                stored_as = [s for s in contact.opted_out if scope in ("", self.upstreams.conceal_scope(s))]
                for each in {scope, *stored_as} - {""}:
                    contact = opt_outs.with_choice(contact, each, Choice(False, tx.now, channel))
                contacts.save(tx, tag, contact)
                consent.keep(tx, self.vault, tag, Evidence(tx.now, scope or EVERYWHERE, reason, ""))

        await self.store.transact(write)

    def _user_ids(self, tx: Transaction, tags: Iterable[str]) -> set[str]:
        """Their tags. A user without a record of its own is known by the tag of its id."""
        found = set()
        for tag in tags:
            for scope, user_id in contacts.load(tx, tag).users.items():
                user = users.load(tx, self.vault, user_id)
                own = (
                    [each.id for each in user.subscriptions if tag in self._tags(scope, each.names)]
                    if user
                    else []
                )
                found |= self._tags(scope, [*user.alias_names, *own]) if user else {user_id}
        return found

    def _tags(self, scope: str, names: Iterable[str]) -> set[str]:
        return {contacts.tag_of(self.vault, scope, name) for name in names}

    async def _check(self, scope: str, channel: str) -> None:
        upstreams = self.upstreams.values()
        configured = {u.scope(u.config.settings.account) for u in upstreams if u.config.settings.account}
        scopes = {*configured, *map(self.upstreams.conceal_scope, await self.catalog.scopes())}
        if scope and scope not in scopes:
            raise NoSuchThing(f"no such account is known; {suggest(scope, scopes)}")
        channels = {each for upstream in upstreams for each in upstream.adapter.channels}
        if channel and channel not in channels and all(upstream.adapter.channels for upstream in upstreams):
            raise NoSuchThing(f"no upstream has this channel; {suggest(channel, channels)}")
