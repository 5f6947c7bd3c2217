"""Asking a provider about its lines, wherever the gateway holds its credentials.

- Whichever gateway of a fleet finds a question due moves its time on, and so is the only one to ask it.
- New contacts that the provider has counted and the gateway has not were messaged from elsewhere. They are charged to
  the plan's own ledgers, and given back when the provider stops counting them.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeVar

import structlog
from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.config.model import Calendar
from gateway.journal import lines
from gateway.journal.catalog import Catalog
from gateway.journal.lines import View
from gateway.journal.messages import Journal
from gateway.ledger import Charge, Entry
from gateway.policy.rulebook import Rule
from gateway.providers.lines import Allowance, LineUsage
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.sync.questions import Read, Unanswered, ask
from gateway.upstreams import Upstream, Upstreams
from gateway.wire import Request, Response

T = TypeVar("T")
Topic = Literal["usage", "health"]

ASK_EVERY = 30 * SECOND

_TOPICS: tuple[Topic, ...] = ("usage", "health")
_LOOK_EVERY = 2 * SECOND  # at the store, for a prompt
_CLOSEST = 5 * SECOND  # however many prompts there are
_WHILE_FAILING, _WHILE_OFF = 15 * MINUTE, HOUR
_REFUSALS = frozenset({401, 402, 403, 404, 405, 410})

log = structlog.get_logger()


class _Question(Struct, frozen=True):
    asked: int = 0
    due: int = 0
    failures: int = 0
    credential: str = ""  # a tag


@dataclass(frozen=True, slots=True)
class LineWatcher:
    store: Store
    vault: Vault
    journal: Journal
    catalog: Catalog
    upstreams: Upstreams
    read: Read
    on_change: Callable[[], None]

    async def turn(self) -> int:
        await asyncio.gather(*(self._watch(each) for each in self.upstreams.values() if each.lines))
        return _LOOK_EVERY

    async def _watch(self, upstream: Upstream) -> None:
        for topic, question in (await self.store.transact(partial(self._take_due, upstream))).items():
            await (self._read_usage if topic == "usage" else self._read_health)(upstream, question)
            self.on_change()

    def _take_due(self, upstream: Upstream, tx: Transaction) -> dict[Topic, _Question]:
        credentials = upstream.config.credentials
        assert credentials
        credential, taken = self.vault.tag(f"{credentials.id}\n{credentials.secret}"), {}
        is_prompted = tx.get(keys.lines_prompt(upstream.name)) is not None
        for topic in _TOPICS:
            last = _question(tx, upstream.name, topic)
            is_hurried = is_prompted or last.credential != credential
            if tx.now >= (last.asked + _CLOSEST if is_hurried else last.due):
                taken[topic] = _Question(tx.now, tx.now + ASK_EVERY, last.failures, credential)
                _keep(tx, upstream.name, topic, taken[topic])
        if is_prompted and "health" in taken:
            tx.delete(keys.lines_prompt(upstream.name))
        return taken

    async def _read_health(self, upstream: Upstream, question: _Question) -> None:
        assert upstream.lines
        health = await self._ask(
            upstream, "health", question, upstream.lines.ask_health(), upstream.lines.health
        )
        if health is not None:
            await self._learn(upstream, lambda tx, view: replace(view, health=health, health_read=tx.now))

    async def _read_usage(self, upstream: Upstream, question: _Question) -> None:
        assert upstream.lines
        name, known = upstream.name, await self.store.transact(lambda tx: lines.load(tx, upstream.name))
        before = await self._counted(upstream, known.usage)
        usage = await self._ask(upstream, "usage", question, upstream.lines.ask_usage(), upstream.lines.usage)
        if usage is None:
            return
        oldest = question.asked - self.store.clock.ahead - lines.FRESH_FOR
        usage = {line: each for line, each in usage.items() if (each.sampled_at or oldest) >= oldest}
        after = await self._counted(upstream, usage)

        def correct(tx: Transaction, view: View) -> View:
            if _question(tx, name, "usage").asked != question.asked:  # another gateway has asked since
                return view
            limits = {}
            for rule, charge, allowance in _ledgers(upstream, usage, tx.now):
                (ledger,) = charge.keys
                if allowance.limit:
                    limits[ledger] = allowance.limit
                has_more_room = limits.get(ledger) != view.limits.get(ledger)
                if allowance.used is not None:
                    # The provider counted at some moment between our two counts, so only a gap from both is one.
                    gaps = (
                        allowance.used - after[ledger],
                        allowance.used - before.get(ledger, after[ledger]),
                    )
                    has_more_room |= _charge_foreign(tx, name, charge, sorted((0, *gaps))[1]) < 0
                if has_more_room:
                    self.journal.wake_heads(tx, [ledger, keys.any_line(rule.policy.name)])
            return replace(view, usage=usage, limits=limits, usage_read=tx.now)

        await self._learn(upstream, correct)
        for rule, charge, _ in _ledgers(upstream, usage, question.asked):  # so that the console lists them
            self.catalog.note_count(rule.policy.name, keys.count_of(charge.keys[0]), DAY)

    async def _counted(self, upstream: Upstream, usage: dict[str, LineUsage]) -> dict[str, int]:
        fits = await self.store.transact(
            lambda tx: {
                charge.keys[0]: tx.measure(charge) for _, charge, _ in _ledgers(upstream, usage, tx.now)
            }
        )
        return {ledger: fit.used for ledger, fit in fits.items()}

    async def _ask(
        self,
        upstream: Upstream,
        topic: Topic,
        question: _Question,
        request: Request,
        understand: Callable[[Response], dict[str, T] | None],
    ) -> dict[str, T] | None:
        """It also sets when to ask again. Empty if there is no such report, and None if there may be."""
        assert upstream.config.credentials
        request = upstream.adapter.with_credentials(request, upstream.config.credentials)
        answer: dict[str, T] | None
        try:
            answer, reason = (
                await ask(self.read, upstream, request, understand),
                "the account has no such report",
            )
        except Unanswered as error:
            answer, reason = {} if error.status in _REFUSALS else None, str(error)
        failures = 0 if answer else question.failures + 1
        pause = _WHILE_OFF if answer == {} else min(ASK_EVERY << min(failures, 10), _WHILE_FAILING)
        if failures == 1:
            log.warning(f"the provider's line {topic} cannot be read", upstream=upstream.name, reason=reason)

        def schedule(tx: Transaction) -> None:
            if _question(tx, upstream.name, topic) == question:
                _keep(tx, upstream.name, topic, replace(question, due=tx.now + pause, failures=failures))

        await self.store.transact(schedule)
        return answer

    async def _learn(self, upstream: Upstream, change: Callable[[Transaction, View], View]) -> None:
        name = upstream.name

        def learn(tx: Transaction) -> dict[str, str]:
            lines.save(tx, name, new := change(tx, old := lines.load(tx, name)))
            states = {
                line: (old.state(line, tx.now), new.state(line, tx.now)) for line in old.lines + new.lines
            }
            changed = {
                line: state
                for line, (was, state) in states.items()
                if (was in lines.CLOSED) != (state in lines.CLOSED)
            }
            if opened := [
                lines.queue_key(name, line) for line in changed if changed[line] not in lines.CLOSED
            ]:
                # Those who wait for room on any line of a pool may take this one.
                pools = [lines.policy_name(name), *(rule.policy.name for rule in upstream.rulebook.rules)]
                self.journal.wake_heads(tx, [*opened, *map(keys.any_line, pools)])
            return changed

        for line, state in (await self.store.transact(learn)).items():
            if state in lines.CLOSED:
                log.warning("a line takes no new contacts", upstream=name, line=line, state=state)
            else:
                log.info("a line takes new contacts again", upstream=name, line=line)


def _question(tx: Transaction, upstream: str, topic: Topic) -> _Question:
    stored = tx.get(keys.lines_question(upstream, topic))
    return msgpack.decode(stored, type=_Question) if stored else _Question()


def _keep(tx: Transaction, upstream: str, topic: Topic, question: _Question) -> None:
    tx.put(keys.lines_question(upstream, topic), msgpack.encode(question), tx.now + DAY)


def _ledgers(
    upstream: Upstream, usage: dict[str, LineUsage], now: int
) -> Iterator[tuple[Rule, Charge, Allowance]]:
    """The plan's ledgers that the provider reports on. One that an override has made count otherwise is left alone."""
    rules = {rule.policy.name: rule for rule in upstream.rulebook.rules if rule.policy.from_plan}
    for line, report in usage.items():
        for allowance in report.allowances:
            rule = rules.get(f"{upstream.name}/{allowance.policy}")
            if (
                not rule
                or rule.by
                or rule.per != ["line"]
                or [each.unit for each in rule.limits] != ["contacts"]
            ):
                continue
            window = (limit := rule.limits[0]).window
            is_daily = isinstance(window, Calendar) and window.every == "day"
            if is_daily if allowance.period == "day" else window == HOUR:
                ledger = keys.ledger(rule.policy.name, limit.unit, rule.count({"line": line}))
                yield rule, limit.charge([ledger], 0, allowance.limit or 1, now, now), allowance


def _charge_foreign(tx: Transaction, upstream: str, charge: Charge, change: int) -> int:
    """More count from now, since nobody says when they were sent; the oldest go first. Returns the change made."""
    if not change:
        return 0
    key = keys.foreign_charges(upstream, charge.keys[0])
    stored = msgpack.decode(found, type=list[Entry]) if (found := tx.get(key)) else []
    kept, left = [], max(0, -change)
    for entry in (each for each in stored if each.expires > tx.now):
        if taken := min(left, entry.weight):
            tx.enter(replace(entry, weight=-taken))
            left -= taken
        if taken < entry.weight:
            kept.append(replace(entry, weight=entry.weight - taken))
    if change > 0:
        kept.append(Entry(charge.keys, charge.stamp, change, charge.expires))
        tx.enter(kept[-1])
    if kept:
        tx.put(key, msgpack.encode(kept), max(each.expires for each in kept))
    elif stored:
        tx.delete(key)
    return change + left
