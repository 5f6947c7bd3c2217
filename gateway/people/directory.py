"""Keeping users, and the contacts of their addresses, in step with what a provider account holds."""

from collections.abc import Iterator, Sequence, Set

from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY
from gateway.people import contacts, opt_outs, users
from gateway.people.drafts import Drafts
from gateway.people.users import User
from gateway.policy.subject import Choice, Contact
from gateway.providers.facts import (
    AliasDeleted,
    Aliases,
    Subscription,
    SubscriptionDeleted,
    UserDeleted,
    UserFact,
    UserSeen,
)
from gateway.store.base import Transaction
from gateway.store.vault import Vault

# A device is switched back on, and a double opt-in is confirmed, where the gateway cannot see it.
UNREACHABLE_FOR = DAY

_SHARED_DIGITS = 4  # of a user's id


class Directory:
    """Works inside one transaction. `ledgers` are the prefixes of the counts that are kept per person."""

    def __init__(self, tx: Transaction, vault: Vault, scope: str, ledgers: Sequence[str]) -> None:
        self._tx = tx
        self._vault = vault
        self._scope = scope
        self._ledgers = ledgers
        self._tags: dict[str, str] = {}
        self._drafts = Drafts(tx, vault)
        self._made = 0
        self._id_start = ""
        self.changed: set[str] = set()  # people who opted out or back in
        self.merges: list[tuple[str, str]] = []  # left to the caller: a transaction cannot list a person
        self.joins: list[tuple[str, str]] = []  # nor the texts that an address was sent

    def apply(self, facts: Sequence[UserFact]) -> None:
        self._drafts.read_ahead(map(self._tag, _names_seen(facts)))
        for fact in facts:
            self._apply(fact)
        self._drafts.save()

    def _apply(self, fact: UserFact) -> None:
        match fact:
            case UserSeen():
                self._seen(fact)
            case UserDeleted(alias) if user := self._owner(alias):
                self._save(User(user.id), user.names)
            case AliasDeleted(alias, label) if (user := self._owner(alias)) and label in user.aliases:
                self._save(user, [f"{label}:{user.aliases.pop(label)}"])
            case SubscriptionDeleted(name) if (user := self._owner(name)) and (gone := user.find(name)):
                user.subscriptions.remove(gone)
                self._save(user, gone.names)

    def _seen(self, fact: UserSeen) -> None:
        user = self._user_with(fact.aliases) if fact.aliases else self._user_having(fact.subscriptions)
        before = user.names
        user.aliases.update(fact.aliases)
        seen = [self._take(user, each) for each in fact.subscriptions]
        news: set[str] = set()
        for each in fact.subscriptions:
            if each.standing or self._opted_out_at(each) is not None:
                news.update(each.names)
        if fact.complete:
            user.subscriptions = seen
        while len(user.subscriptions) > users.MOST_SUBSCRIPTIONS:
            user.subscriptions.remove(evicted := user.least_active())
            self._release(user, evicted.names)
            self._save(replace(self._new_user(evicted.names[0]), subscriptions=[evicted]), (), news)
        self._save(user, before, news)

    def _user_having(self, subscriptions: Sequence[Subscription]) -> User:
        names = [name for each in subscriptions for name in each.names]
        return next(filter(None, map(self._owner, names)), None) or self._new_user(names[0])

    def _user_with(self, aliases: Aliases) -> User:
        """Records that turn out to be one user's become one. An alias of somebody else's has changed hands."""
        user, first = None, next(iter(aliases))
        for label, value in aliases.items():
            other = self._owner(name := f"{label}:{value}")
            if other is None or (user and other.id == user.id):
                continue
            if other.aliases.get(first, aliases[first]) != aliases[first]:
                other.aliases.pop(label, None)
                self._save(other, [name])
            elif user:
                user.aliases = other.aliases | user.aliases
                user.subscriptions += other.subscriptions
                self._drafts.put_user(User(other.id))
            else:
                user = other
        return user or self._new_user(f"{first}:{aliases[first]}")

    def _take(self, user: User, news: Subscription) -> Subscription:
        """Give the user a subscription, from whoever had it. Its id and its address may have been known apart."""
        known = Subscription()
        for name in reversed(news.names):
            holder = user if user.find(name) else self._owner(name)
            if (
                holder is None
                or (holder.id == user.id and holder is not user)
                or not (old := holder.find(name))
            ):
                continue
            holder.subscriptions.remove(old)
            if holder is not user:
                self._hand_over(holder, old)
            known = users.updated(known, old, self._tx.now)
        subscription = users.updated(known, news, self._tx.now)
        # A status that was only carried over, perhaps from another address, yields to this one's opt-out.
        is_carried = not news.standing and subscription.standing in ("subscribed", None)
        if is_carried and (at := self._opted_out_at(news)) is not None:
            subscription = replace(subscription, standing="unsubscribed", code=None, at=at)
        user.subscriptions.append(subscription)
        return subscription

    def _opted_out_at(self, subscription: Subscription) -> int | None:
        if not subscription.address:
            return None
        return self._contact(subscription.address).opted_out.get(self._scope)

    def _hand_over(self, holder: User, subscription: Subscription) -> None:
        """What was sent stays counted against the holder, unless the subscription was all there was to them."""
        if holder.subscriptions or not holder.is_anonymous:
            self._release(holder, subscription.names, from_person=True)
            self._save(holder, ())
        else:
            self._release(holder, holder.alias_names)
            self._drafts.put_user(User(holder.id))

    def _save(self, user: User, before: Sequence[str], news: Set[str] = frozenset()) -> None:
        """`before` are names the user had. `news` are those of subscriptions whose standing was just stated."""
        scope = self._scope
        known = {name: self._contact(name) for name in user.names}
        self._release(user, [name for name in before if name not in known])
        self._drafts.put_user(user)
        if not known:
            return
        people = list({contact.person: None for contact in known.values() if contact.person})
        person = people[0] if people else user.id
        for other in people[1:]:
            self.merges.append((other, person))

        devices = user.devices()
        wanted = {name: replace(known[name], devices=devices) for name in user.alias_names}
        for each in user.subscriptions:
            is_news = not news.isdisjoint(names := each.names)
            for name in names:
                is_new = known[name].users.get(scope) != user.id
                wanted[name] = self._with_standing(known[name], each) if is_news or is_new else known[name]
        for name, contact in wanted.items():
            if (scope in contact.opted_out) != (scope in known[name].opted_out):
                self.changed.add(person)
            tag, own = self._tags[name], contact.person or person
            self.joins += contacts.list_under(self._tx, tag, contact, own, self._ledgers)
            if not contact.person or contact.users.get(scope) != user.id:
                contact = replace(contact, person=own, users=contact.users | {scope: user.id})
            self._drafts.put_contact(tag, contact)

    def _with_standing(self, contact: Contact, subscription: Subscription) -> Contact:
        scope, at, standing = self._scope, subscription.at or 0, subscription.standing
        if standing is None or (standing == "subscribed" and not (contact.opted_out or contact.unreachable)):
            return contact
        unreachable = _without(contact.unreachable, scope)
        if standing == "subscribed":
            if at < contact.opted_out.get(scope, 0):
                return contact
            contact = opt_outs.without_unsubscribes(contact, scope)
        elif standing == "unsubscribed" and not users.is_push(subscription):
            contact = opt_outs.with_choice(contact, scope, Choice(True, at, is_unsubscribe=True))
        else:
            unreachable[scope] = self._tx.now + UNREACHABLE_FOR
            if users.is_push(subscription):
                contact = opt_outs.without_unsubscribes(contact, scope)
        return replace(contact, unreachable=unreachable)

    def _release(self, user: User, names: Sequence[str], *, from_person: bool = False) -> None:
        """These are the user's no longer. An opt-out stays with its address."""
        for tag in map(self._tag, names):
            contact = self._drafts.contact(tag)
            if contact.users.get(self._scope) != user.id:
                continue
            others = {scope: each for scope, each in contact.users.items() if scope != self._scope}
            person = contact.person if others and not from_person else ""
            if not person:
                self._tx.remove(keys.addresses_of(contact.person), tag)
            unreachable = _without(contact.unreachable, self._scope)
            self._drafts.put_contact(
                tag, replace(contact, users=others, person=person, devices={}, unreachable=unreachable)
            )

    def _owner(self, name: str) -> User | None:
        user_id = self._contact(name).users.get(self._scope)
        return self._drafts.user(user_id) if user_id else None

    def _contact(self, name: str) -> Contact:
        return self._drafts.contact(self._tags.get(name) or self._tag(name))

    def _new_user(self, name: str) -> User:
        """The ids made in one transaction begin alike, so that it writes to few pages of the store's indexes."""
        self._made += 1
        own = self._vault.tag(f"{self._scope}\n{name}\n{self._tx.now}\n{self._made}")
        self._id_start = self._id_start or own[:_SHARED_DIGITS]
        return User(self._id_start + own[_SHARED_DIGITS:])

    def _tag(self, name: str) -> str:
        if name not in self._tags:
            self._tags[name] = contacts.tag_of(self._vault, self._scope, name)
            opt_outs.gather(self._tx, self._vault, name, self._tags[name])
        return self._tags[name]


def _names_seen(facts: Sequence[UserFact]) -> Iterator[str]:
    for fact in facts:
        if isinstance(fact, UserSeen):
            for label, value in fact.aliases.items():
                yield f"{label}:{value}"
            for each in fact.subscriptions:
                yield from each.names


def _without(moments: dict[str, int], scope: str) -> dict[str, int]:
    return {other: moment for other, moment in moments.items() if other != scope} if moments else {}
