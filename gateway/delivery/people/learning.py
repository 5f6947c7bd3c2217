"""Recording replies, past conversations, opt-outs and subscriptions, and acting on them."""

from collections.abc import Iterable, Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway import keys
from gateway.clock import SECOND
from gateway.delivery import charges, lanes
from gateway.delivery.charges import Booking
from gateway.delivery.context import Context, Route
from gateway.delivery.people import confirmations, contacts, groups, opt_outs
from gateway.delivery.people.directory import Directory
from gateway.policy.rulebook import STREAK_LIFETIME, Rule
from gateway.policy.subject import Choice, Contact, Subject, Target
from gateway.providers.facts import Consent, Contacted, Fact, GroupSeen, Replied
from gateway.store.base import Transaction

_WAKE_PAGE = 500


class Lesson(Struct):
    """What is left to do once the facts are stored."""

    inbound: list[Booking] = []
    people: set[str] = set()  # whose deferred messages should be judged again
    merges: list[tuple[str, str]] = []  # a person, and the one they turned out to be


class Learner:
    """Applies the facts of one provider account. `prepare` it first."""

    def __init__(self, ctx: Context, route: Route, account: str, *, live: bool = True) -> None:
        self._ctx = ctx
        self._route = route
        self._account = account
        self._scope = route.adapter.scope(account)
        self._live = live  # an import is no inbound traffic
        self._streaks: list[tuple[Rule, list[str]]] = []
        self._ledgers: list[str] = []

    async def prepare(self) -> None:
        self._ctx.catalog.note(keys.SCOPES, self._scope)
        self._ledgers = await self._ctx.catalog.person_ledgers(self._ctx.rules())
        for rule in self._route.rulebook.rules:
            if rule.counts_streak:
                # A reply does not say which campaign it answers, so it ends the streak in each.
                is_open = not set(rule.per) <= {"upstream", "account", "line"}
                self._streaks.append((rule, await self._ctx.catalog.counts(rule) if is_open else []))

    async def learn(self, facts: Sequence[Fact]) -> None:
        await self.follow_up(await self._ctx.store.transact(partial(self.apply, facts)))

    def apply(self, facts: Sequence[Fact], tx: Transaction) -> Lesson:
        """For a caller with a transaction of its own, who must then `follow_up`."""
        lesson = Lesson()
        directory = Directory(tx, self._ctx.vault, self._scope, self._ledgers)
        wrote = {(fact.address, fact.at) for fact in facts if isinstance(fact, Replied)}
        for fact in facts:
            if isinstance(fact, GroupSeen):
                members = list(map(partial(self._tag, tx), fact.members))
                groups.record(tx, self._tag(tx, fact.address), members, complete=fact.complete)
                continue
            if not isinstance(fact, Replied | Contacted | Consent):
                directory.apply(fact)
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
        lesson.people |= directory.changed
        lesson.merges = directory.merges
        return lesson

    async def follow_up(self, lesson: Lesson) -> None:
        ctx = self._ctx
        await self._merge(lesson.merges)
        ctx.catalog.note_bookings(lesson.inbound)
        ctx.observer.charged(lesson.inbound)
        for booking in lesson.inbound:
            ctx.observer.decided({booking.demand.policy.name: "exceeded" if booking.fit.full else "allowed"})
        if self._live:
            await wake_deferred(ctx, lesson.people)

    def _tag(self, tx: Transaction, address: str) -> str:
        tag = contacts.tag_of(self._ctx.vault, self._scope, address)
        opt_outs.gather(tx, self._ctx.vault, address, tag)
        return tag

    async def _merge(self, merges: list[tuple[str, str]]) -> None:
        store, became = self._ctx.store, dict[str, str]()
        for source, target in merges:
            while source in became:
                source = became[source]
            while target in became:
                target = became[target]
            if source != target:
                became[source] = target
                tags = await store.members(keys.addresses_of(source), limit=contacts.MOST_ADDRESSES)
                await store.transact(partial(contacts.merge_people, source, target, tags, self._ledgers))

    def _replied(self, tx: Transaction, fact: Replied, target: Target, at: int, lesson: Lesson) -> None:
        upstream, contact = self._route.name, self._with_line(target.contact, fact.line, at)
        fields = {"upstream": upstream, "operation": "send", "direction": "inbound", "account": self._account}
        subject = Subject(fields | {"line": fact.line, "channel": fact.channel}, [target])
        heard = max(at, contact.heard.get(subject.conversation, 0))
        contacts.save(tx, target.tag, replace(contact, heard=contact.heard | {subject.conversation: heard}))

        if at > int(tx.get(keys.last_reply(target.person)) or 0):
            tx.put(keys.last_reply(target.person), b"%d" % at, tx.now + STREAK_LIFETIME)
        ended = [key for rule, counts in self._streaks for key in rule.streaks_ended_by(subject, counts)]
        for key in ended:
            tx.clear(key, at)
        lanes.wake_heads(tx, self._ctx.journal, ended)
        lesson.people.add(target.person)

        if self._live:
            demands, _ = self._route.rulebook.demands(subject, tx.now)
            bookings = [charges.measure(tx, demand, demand.charge, []) for demand in demands if demand.charge]
            charges.make(tx, "inbound", bookings)
            lesson.inbound += bookings

    def _contacted(self, tx: Transaction, fact: Contacted, target: Target, at: int) -> None:
        contact, conversation = self._with_line(target.contact, fact.line, at), fact.line or self._route.name
        told = contact.told | {conversation: max(at, contact.told.get(conversation, 0))}
        contacts.save(tx, target.tag, replace(contact, told=told))

    def _with_line(self, contact: Contact, line: str, at: int) -> Contact:
        """A contact's own line is that of their latest message, so news that comes late does not move it."""
        upstream = self._route.name
        is_latest = at >= max((*contact.heard.values(), *contact.told.values()), default=0)
        if line and (is_latest or upstream not in contact.lines):
            return replace(contact, lines=contact.lines | {upstream: line})
        return contact

    def _consented(
        self, tx: Transaction, fact: Consent, target: Target, at: int, *, is_keyword: bool
    ) -> None:
        # An imported list does not say how people came to be on it, and most such lists are of unsubscribes.
        is_listed = fact.opted_out and not (self._live or is_keyword)
        choice = Choice(fact.opted_out, at, fact.channel, fact.lines, fact.is_unsubscribe or is_listed)
        scope, before = self._scope, target.contact
        contacts.save(tx, target.tag, after := opt_outs.with_choice(before, scope, choice))

        if is_keyword and self._live and self._route.upstream.confirms_opt_outs:
            was_closed, is_closed = (
                all(opt_outs.is_closed(each, scope, fact.channel, line) for line in fact.lines or [""])
                for each in (before, after)
            )
            if is_closed and not was_closed:  # so a second STOP earns no second message
                confirmations.offer(tx, scope, target.tag, choice)


async def wake_deferred(ctx: Context, people: Iterable[str]) -> None:
    """Have what waits for these people judged again."""
    for person in people:
        for tag in {person, *await ctx.store.members(keys.addresses_of(person), limit=_WAKE_PAGE)}:
            after = ""
            while ids := await ctx.store.members(keys.deferred_to(tag), after=after, limit=_WAKE_PAGE):
                after = ids[-1]
                await ctx.store.transact(partial(lanes.wake, journal=ctx.journal, ids=ids))


def _when(at: int | None, now: int) -> int:
    """Some providers round their times down to the second. What has just happened is then taken as now."""
    if at is None or at > now or (at % SECOND == 0 and at > now - 2 * SECOND):
        return now
    return at


async def learn(ctx: Context, route: Route, account: str, facts: Sequence[Fact]) -> None:
    learner = Learner(ctx, route, account)
    await learner.prepare()
    await learner.learn(facts)
