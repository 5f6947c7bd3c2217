"""Recording replies, past conversations, opt-outs and subscriptions, and acting on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import cast

from msgspec import Struct
from msgspec.structs import replace

from gateway import keys
from gateway.clock import SECOND
from gateway.journal import charges, ramps, texts
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal, pages
from gateway.observer import Observer
from gateway.people import confirmations, contacts, groups, opt_outs
from gateway.people.directory import Directory
from gateway.policy.checks import Check
from gateway.policy.kinds import STREAK_LIFETIME
from gateway.policy.rulebook import Rule
from gateway.policy.subject import Choice, Contact, Subject, Target
from gateway.providers.call import Call
from gateway.providers.facts import Consent, Contacted, Fact, GroupSeen, Replied, UserFact
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstream, Upstreams

_ContactFact = Replied | Contacted | Consent | GroupSeen

_WAKE_PAGE = 500


class Lesson(Struct):
    """What is left to do once the facts are stored."""

    inbound: list[Check] = []
    people: set[str] = set()  # whose deferred messages should be judged again
    merges: list[tuple[str, str]] = []  # a person, and the one they turned out to be
    joins: list[tuple[str, str]] = []  # an address that stood alone, and its person


@dataclass(frozen=True, slots=True)
class Learner:
    """Applies the facts of one provider account, within a transaction."""

    vault: Vault
    journal: Journal
    upstream: Upstream
    account: str
    scope: str
    ledgers: list[str]  # the prefixes of the counts that are kept per person
    streaks: list[tuple[Rule, list[str]]]  # each with the counts that a reply may end
    live: bool  # an import is no inbound traffic

    def apply(self, facts: Sequence[Fact], tx: Transaction) -> Lesson:
        """The caller must then `follow_up`."""
        lesson = Lesson()
        directory = Directory(tx, self.vault, self.scope, self.ledgers)
        wrote = {(fact.address, fact.at) for fact in facts if isinstance(fact, Replied)}
        for is_of_users, run in groupby(facts, lambda fact: isinstance(fact, UserFact)):
            if is_of_users:
                directory.apply(cast(list[UserFact], list(run)))
            else:
                self._apply_to_contacts(tx, cast(Iterable[_ContactFact], run), wrote, lesson)
        lesson.people |= directory.changed
        lesson.merges, lesson.joins = directory.merges, directory.joins
        return lesson

    def _apply_to_contacts(
        self,
        tx: Transaction,
        facts: Iterable[_ContactFact],
        wrote: set[tuple[str, int | None]],
        lesson: Lesson,
    ) -> None:
        for fact in facts:
            if isinstance(fact, GroupSeen):
                members = list(map(partial(self._tag, tx), fact.members))
                groups.record(tx, self._tag(tx, fact.address), members, complete=fact.complete)
                continue
            (target,) = contacts.targets(tx, [fact.address], [self._tag(tx, fact.address)])
            at = _when(fact.at, tx.now)
            match fact:
                case Replied():
                    self._replied(tx, fact, target, at, lesson)
                case Contacted():
                    self._contacted(tx, fact, target, at)
                case Consent():
                    self._consented(tx, fact, target, at, is_keyword=(fact.address, fact.at) in wrote)
                    lesson.people.add(target.person)

    def _tag(self, tx: Transaction, address: str) -> str:
        tag = contacts.tag_of(self.vault, self.scope, address)
        opt_outs.gather(tx, self.vault, address, tag)
        return tag

    def _replied(self, tx: Transaction, fact: Replied, target: Target, at: int, lesson: Lesson) -> None:
        upstream, contact = self.upstream.name, self._with_line(target.contact, fact.line, at)
        fields = {"upstream": upstream, "operation": "send", "direction": "inbound", "account": self.account}
        fields |= {"line": fact.line, "channel": fact.channel}
        subject = Subject(self.upstream.privacy.conceal_all(fields), [target], private=fields)
        heard = max(at, contact.heard.get(subject.conversation, 0))
        contacts.save(tx, target.tag, replace(contact, heard=contact.heard | {subject.conversation: heard}))

        if at > int(tx.get(keys.last_reply(target.person)) or 0):
            tx.put(keys.last_reply(target.person), b"%d" % at, tx.now + STREAK_LIFETIME)
        ended = [key for rule, counts in self.streaks for key in rule.streaks_ended_by(subject, counts)]
        for key in ended:
            tx.clear(key, at)
        self.journal.wake_heads(tx, ended)
        lesson.people.add(target.person)

        if self.live:
            checks = [c for c in self.upstream.rulebook.checks(subject, tx.now)[0] if c.unit != "nothing"]
            for check in checks:
                charges.measure(tx, check)
            charges.make(tx, "inbound", checks)
            lesson.inbound += checks

    def _contacted(self, tx: Transaction, fact: Contacted, target: Target, at: int) -> None:
        contact, conversation = (
            self._with_line(target.contact, fact.line, at),
            fact.line or self.upstream.name,
        )
        ramps.note_history(tx, self.upstream.name, fact.line, at)
        told = contact.told | {conversation: max(at, contact.told.get(conversation, 0))}
        contacts.save(tx, target.tag, replace(contact, told=told))

    def _with_line(self, contact: Contact, line: str, at: int) -> Contact:
        """A contact's own line is that of their latest message, so news that comes late does not move it."""
        upstream = self.upstream.name
        is_latest = at >= max((*contact.heard.values(), *contact.told.values()), default=0)
        if line and (is_latest or upstream not in contact.lines):
            return replace(contact, lines=contact.lines | {upstream: line})
        return contact

    def _consented(
        self, tx: Transaction, fact: Consent, target: Target, at: int, *, is_keyword: bool
    ) -> None:
        # An imported list does not say how people came to be on it, and most such lists are of unsubscribes.
        is_listed = fact.opted_out and not (self.live or is_keyword)
        choice = Choice(fact.opted_out, at, fact.channel, fact.lines, fact.is_unsubscribe or is_listed)
        scope, before = self.scope, target.contact
        contacts.save(tx, target.tag, after := opt_outs.with_choice(before, scope, choice))

        if is_keyword and self.live and self.upstream.config.confirms_opt_outs:
            was_closed, is_closed = (
                all(opt_outs.is_closed(each, scope, fact.channel, line) for line in fact.lines or [""])
                for each in (before, after)
            )
            if is_closed and not was_closed:  # so a second STOP earns no second message
                confirmations.offer(tx, scope, target.tag, choice)


@dataclass(frozen=True, slots=True)
class Learning:
    store: Store
    vault: Vault
    journal: Journal
    catalog: Catalog
    upstreams: Upstreams
    observer: Observer

    async def learn(self, upstream: Upstream, account: str, facts: Sequence[Fact]) -> None:
        learner = await self.learner(upstream, account)
        await self.follow_up(learner, await self.store.transact(partial(learner.apply, facts)))

    async def learner(self, upstream: Upstream, account: str, *, live: bool = True) -> Learner:
        self.catalog.note(keys.SCOPES, scope := upstream.scope(account))
        ledgers, streaks = await self.catalog.person_ledgers(self.upstreams.rules()), []
        for rule in upstream.rulebook.rules:
            if rule.counts_streak:
                # A reply does not say which campaign it answers, so it ends the streak in each.
                is_open = not set(rule.per) <= {"upstream", "account", "line"}
                streaks.append((rule, await self.catalog.counts(rule) if is_open else []))
        return Learner(self.vault, self.journal, upstream, account, scope, ledgers, streaks, live)

    async def follow_up(self, learner: Learner, lesson: Lesson) -> None:
        if lesson.joins:
            await texts.hand_over(self.store, self.upstreams.rules(), lesson.joins)
        await self._merge(lesson.merges, learner.ledgers)
        self.catalog.note_charged(lesson.inbound)
        self.observer.charged(lesson.inbound)
        for check in lesson.inbound:
            self.observer.decided({check.policy.name: "exceeded" if check.fit.full else "allowed"})
        if learner.live:
            await self.wake_deferred(lesson.people)

    async def link(self, scope: str, call: Call, address: str) -> None:
        """The provider has taken a call that gave both a user and an address, by its tag."""
        user = contacts.tag_of(self.vault, scope, call.known_as)
        if await self.store.transact(lambda tx: contacts.may_link(tx, scope, user, address, call.channel)):
            ledgers = await self.catalog.person_ledgers(self.upstreams.rules())
            joins = await self.store.transact(
                lambda tx: contacts.link(tx, scope, user, address, call.channel, ledgers)
            )
            await texts.hand_over(self.store, self.upstreams.rules(), joins)

    async def wake_deferred(self, people: Iterable[str]) -> None:
        """Have what waits for these people judged again."""
        for person in people:
            for tag in {person, *await self.store.members(keys.addresses_of(person), limit=_WAKE_PAGE)}:
                async for ids in pages(self.store, keys.deferred_to(tag), _WAKE_PAGE):
                    await self.store.transact(partial(self.journal.wake, ids=ids))

    async def _merge(self, merges: list[tuple[str, str]], ledgers: list[str]) -> None:
        store, became = self.store, dict[str, str]()
        for source, target in merges:
            while source in became:
                source = became[source]
            while target in became:
                target = became[target]
            if source != target:
                became[source] = target
                tags = await store.members(keys.addresses_of(source), limit=contacts.MOST_ADDRESSES)
                await store.transact(partial(contacts.merge_people, source, target, tags, ledgers))
                await texts.hand_over(store, self.upstreams.rules(), [(source, target)])


def _when(at: int | None, now: int) -> int:
    """Some providers round their times down to the second. What has just happened is then taken as now."""
    if at is None or at > now or (at % SECOND == 0 and at > now - 2 * SECOND):
        return now
    return at
