"""Running one policy test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from gateway import written
from gateway.clock import rfc3339
from gateway.message.record import REJECTED, SENT, Message
from gateway.policy.prices import shown
from gateway.simulation import outcomes, shorthand, virtual_time
from gateway.simulation.expectations import Happened, Outcome, differences
from gateway.simulation.simulator import Answer, Simulator, read_webhook, simulate
from gateway.simulation.suite import (
    Advance,
    Case,
    Draft,
    Expectation,
    RawRequest,
    Reply,
    Step,
    Suite,
    Webhook,
)
from gateway.upstreams import Upstream
from gateway.wire import Unreadable

_FLAGS = ("shadow", "exceeded")
_COUNTS_SHOWN = 3


class Failure(Exception):
    def __init__(self, line: int, summary: str, details: list[str] | None = None) -> None:
        super().__init__(summary)
        self.line = line
        self.summary = summary
        self.details = details or []


def run_case(
    suite: Suite, case: Case, on_unrouted: Callable[[RawRequest], None] = lambda _: None
) -> Failure | None:
    """From an empty store. It stops at the first step that fails, since the later ones build on it.

    `on_unrouted` hears of each `request` that matches no route of its adapter.
    """

    async def run() -> None:
        settled: dict[str, Message] = {}
        async with simulate(
            suite.config,
            case.start,
            lambda each: settled.update({each.id: each}),
            subscribers=suite.subscribers,
        ) as simulator:
            await _Run(simulator, settled, on_unrouted).all(case)

    try:
        virtual_time.run(run())
    except Failure as failure:
        return failure
    return None


@dataclass(slots=True)
class _Run:
    simulator: Simulator
    settled: dict[str, Message]
    on_unrouted: Callable[[RawRequest], None]
    cast: shorthand.Cast = field(default_factory=shorthand.Cast)
    requests: int = 0

    async def all(self, case: Case) -> None:
        pending = []
        for step in case.steps:
            try:
                answers = await self._step(step)
            except Unreadable as error:
                raise Failure(step.line, error.reason) from None
            if step.later:
                pending.append((step.later, answers))
        if pending:
            await self.simulator.empty_outbox()
        for expected, answers in pending:
            await self._check(expected, Happened(list(self._endings(answers))), [])

    async def _step(self, step: Step) -> list[Answer]:
        simulator, action = self.simulator, step.action
        start, before = simulator.clock.now(), simulator.decisions.copy()
        if isinstance(action, Advance):
            if action.to is not None and action.to < start:
                raise Unreadable(f"the clock cannot go back; it is {rfc3339(start)} already")
            await simulator.advance_to(action.to or start + action.span)
            return []

        answers: list[Answer] = []
        people = [self.cast.stranger() for _ in range(step.people)] or [""]
        for turn, person in enumerate(person for person in people for _ in range(step.times)):
            await simulator.advance_to(start + turn * step.every)
            if (message_id := await self._act(step, action, person, answers)) and step.receipt:
                await simulator.give_outcome(message_id, step.receipt, step.receipt_after)
        await simulator.answer_everybody()
        if step.expect:
            flagged = {policy for policy, decision in simulator.decisions - before if decision in _FLAGS}
            await self._check(step.expect, Happened(list(map(_outcome, answers)), flagged), answers)
        return answers

    async def _act(
        self, step: Step, action: Draft | RawRequest | Reply | Webhook, person: str, answers: list[Answer]
    ) -> str:
        """The id of the message that it asks for, if any."""
        simulator, message_id = self.simulator, ""
        upstream = self._upstream(action.sender.upstream if isinstance(action, Reply) else action.upstream)
        if step.receipt not in ("", outcomes.REFUSED) and not upstream.config.webhook:
            raise Unreadable(f"{upstream.name} has no `webhook`, so no receipt could reach it")
        self.requests += 1
        match action:
            case Draft():
                request = shorthand.request_for(upstream, _to(person, action), self.cast, self.requests)
                message_id = await simulator.submit(upstream, request, answers.append)
            case RawRequest():
                request = written.request(upstream, action.method, action.path, action.headers, action.body)
                before = simulator.unrouted
                message_id = await simulator.submit(upstream, request, answers.append)
                if simulator.unrouted > before:
                    self.on_unrouted(action)
            case Reply():
                event = shorthand.reply_from(upstream, _to(person, action.sender), action.text, self.cast)
                await simulator.receive(upstream, event)
            case Webhook():
                await simulator.receive(upstream, read_webhook(upstream, action.body))
        return message_id

    def _upstream(self, upstream: str) -> Upstream:
        names = list(self.simulator.gateway.upstreams)
        if not upstream and len(names) > 1:
            raise Unreadable(f"say which `upstream`, here or under `defaults`: {', '.join(names)}")
        return self.simulator.upstream(upstream or names[0])

    def _endings(self, answers: list[Answer]) -> Iterator[Outcome]:
        """Of those that were deferred, and of the parts trimmed from any."""
        arrivals = {answer.result.id: answer.arrived for answer in answers}
        for message in self.settled.values():  # a part comes after the part it was trimmed from
            if message.parent in arrivals:
                arrivals[message.id] = arrivals[message.parent]
        for message_id, arrived in arrivals.items():
            if ended := self.settled.get(message_id):
                yield Outcome(ended.status, ended.policy, ended.updated - arrived)

    async def _check(self, expected: Expectation, happened: Happened, answers: list[Answer]) -> None:
        if not (found := list(differences(expected, happened))):
            return
        wanted, actual = ("; ".join(dict.fromkeys(side)) for side in zip(*found, strict=True))
        details = [
            f"expected  {wanted}",
            f"actual    {actual}",
            *(f"answer    {reason}" for reason in dict.fromkeys(map(_reason, answers)) if reason),
            f"clock     {rfc3339(self.simulator.clock.now())}",
            *(f"count     {count}" for count in await self._counts(answers)),
        ]
        raise Failure(expected.line, f"expected {wanted}; got {actual}", details)

    async def _counts(self, answers: list[Answer]) -> list[str]:
        """Each policy's fullest counts, or else the count that the last request was held against."""
        counts: dict[str, list[str]] = {}
        for policy, usages in (await self.simulator.gateway.usage.by_policy()).items():
            for each in usages[:_COUNTS_SHOWN]:
                per = ", ".join(f"{name} {value}" for name, value in each.per.items() if value)
                frees = f", oldest ends {rfc3339(each.frees_at)}" if each.frees_at else ""
                if each.used:
                    where = f" for {per}" if per else ""
                    counts.setdefault(policy, []).append(f"{each.used:,} of {each.max:,}{where}{frees}")
        for check in answers[-1].result.limits if answers else ():
            used, most = shown(check.unit, check.fit.used), shown(check.unit, check.charge.max)
            before = f"{used:,} of {most:,} before the last request"
            counts.setdefault(check.policy.name, [before])
        return [f"{policy}: {line}" for policy, lines in counts.items() for line in lines]


def _to(person: str, draft: Draft) -> Draft:
    return replace(draft, to=[person]) if person else draft


def _outcome(answer: Answer) -> Outcome:
    result, after = answer.result, answer.at - answer.arrived
    return Outcome(
        "waited" if result.status == SENT and after else result.status,
        answer.policy,
        after,
        result.retry_at - answer.at if result.retry_at else None,
        result.trimmed,
    )


def _reason(answer: Answer) -> str:
    """A request that no policy refused was one the adapter could not read, and only the answer says why."""
    result = answer.result
    return result.response.body.decode() if result.status == REJECTED and not result.policy else ""
