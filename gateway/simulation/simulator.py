"""A whole gateway on virtual time, with a store of its own, before providers that accept everything."""

import asyncio
import random
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from msgspec import Struct

from gateway import keys, written
from gateway.config.model import Config, FailureRate, UpstreamConfig
from gateway.config.problems import suggest
from gateway.core import Gateway
from gateway.delivery.job import Job
from gateway.delivery.ports import Caller, RequestObserver, Result
from gateway.journal.messages import due_members
from gateway.journal.retention import RETRY_WINDOW
from gateway.message.record import DEFERRED, Message
from gateway.policy.checks import Check
from gateway.policy.prices import shown
from gateway.providers.base import KEPT_OPERATIONS, Adapter, Event
from gateway.simulation import neutral, virtual_time
from gateway.simulation.outcomes import Outcomes
from gateway.store.base import Store
from gateway.store.sqlite.scratch import ScratchStore
from gateway.store.vault import Vault
from gateway.upstreams import Upstream
from gateway.wire import Request, Response, Unreadable, json_response


class Answer(Struct):
    """What a caller was told, and when."""

    result: Result
    arrived: int
    at: int
    parts: list[Message]  # trimmed from it

    @property
    def policy(self) -> str:
        """The one that stopped, delayed or trimmed it."""
        return self.result.policy or next((part.policy for part in self.parts), "")


class Peak(Struct):
    used: float
    max: float


class _OpenVault(Vault):
    """Its key is no secret, so sealing would hide nothing."""

    def seal(self, plain: bytes) -> bytes:
        return plain

    def unseal(self, sealed: bytes) -> bytes:
        return sealed


class Simulator(RequestObserver):
    """Made by `simulate`. Each method that takes time returns once all that happens at that moment has."""

    def __init__(self, config: Config, store: Store, on_settled: Callable[[Message], None]) -> None:
        self.clock = store.clock
        self.decisions: Counter[tuple[str, str]] = Counter()  # by policy and decision
        self.peaks: dict[str, Peak] = {}
        self.unrouted = 0  # requests that matched no route of their adapter
        self.failure: BaseException | None = None
        self._on_settled = on_settled
        self._callers: set[asyncio.Task[None]] = set()
        self._in_progress: Counter[str] = Counter()
        self._parts: dict[str, dict[str, Message]] = {}  # trimmed so far from each request in progress
        self._asked: dict[object, str] = {}  # by each caller's task, its message's id
        self._accepted = 0
        self._loop = asyncio.get_running_loop()
        config = replace(config, notify=None)  # nothing would take them off the queue
        self.gateway = Gateway(config, store, _OpenVault(b"simulation"), self, self, rng=random.Random(0))
        self._outcomes = Outcomes(self.gateway)
        self._latest = ""
        for upstream in self.gateway.upstreams.values():
            upstream.adapter = cast(Adapter, neutral.Interpreter(upstream.adapter))

    def upstream(self, name: str) -> Upstream:
        """Raises Unreadable."""
        upstreams = self.gateway.upstreams
        if name not in upstreams:
            file = self.gateway.upstreams.config.path.name
            raise Unreadable(f"{file} has no upstream `{name[:64]}`; {suggest(name, upstreams)}")
        return upstreams[name]

    async def submit(self, upstream: Upstream, request: Request, on_answer: Callable[[Answer], None]) -> str:
        """Returns its message's id, if any, when it has its answer or has begun to wait. Raises Unreadable."""
        self._latest = ""
        arrived, limits = self.clock.now(), self.gateway.upstreams.config.limits
        if len(request.body) > limits.body or self._in_progress[upstream.name] >= limits.callers:
            status, setting = (413, "body") if len(request.body) > limits.body else (503, "callers")
            result = self.gateway.reception.refuse(upstream, status, f"over limits.{setting}")
            result.policy = f"limits.{setting}"
            on_answer(Answer(result, arrived, arrived, []))
            return ""

        client = written.client(upstream, request)

        async def call() -> None:
            try:
                result = await self.gateway.reception.handle(upstream, request, Caller(client=client))
                self._in_progress[upstream.name] -= 1
                parts = self._parts.pop(self._asked.pop(asyncio.current_task(), ""), {})
                on_answer(Answer(result, arrived, self.clock.now(), [*parts.values()]))
            except Exception as error:
                self.failure = self.failure or error
            finally:
                self._callers.discard(asyncio.current_task())

        self._in_progress[upstream.name] += 1
        self._callers.add(self._loop.create_task(call()))
        await self._settle()
        return self._latest

    async def give_outcome(self, message_id: str, word: str, delay: int = 0) -> None:
        """`word` is one of `outcomes.WORDS`."""
        await self._outcomes.give(message_id, word, delay, is_in_progress=message_id in self._parts)
        await self._settle()

    async def receive(self, upstream: Upstream, event: Event) -> None:
        await self.gateway.webhooks.record(upstream, event)
        await self._settle()

    async def advance_to(self, moment: int) -> None:
        if (span := moment - self.clock.now()) > 0:
            await self._settle(span)

    async def answer_everybody(self) -> None:
        if self._callers:
            await asyncio.wait(self._callers)
            await self._settle()

    async def empty_outbox(self, look_every: int = 1) -> None:
        """The clock may run on for up to `look_every` after the last message."""
        await self.answer_everybody()
        while due := await due_members(self.gateway.store, 1):
            await self.advance_to(max(keys.parse_due_member(min(due))[0], self.clock.now() + look_every))

    async def forget_expired(self) -> None:
        await self.gateway.catalog.flush()
        await self.gateway.store.sweep()

    async def _settle(self, after: int = 0) -> None:
        await virtual_time.idle(after)
        if self.failure:
            raise self.failure

    async def send(
        self, upstream: UpstreamConfig, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        may_write()
        adapter = cast(neutral.Interpreter, self.gateway.upstreams[upstream.name].adapter)
        if (
            request.path == neutral.PATH
            or (call := adapter.read_again(request)).operation not in KEPT_OPERATIONS
        ):
            return json_response(200, {})
        self._accepted += 1
        public_id = adapter.public_id(call, f"00000000-0000-4000-8000-{self._accepted:012x}")
        return adapter.accepted(call, public_id, self.clock.now())

    def arrived(self, job: Job) -> None:
        self._latest = job.id
        self.unrouted += job.call.operation == "other"
        self._asked[asyncio.current_task()], self._parts[job.id] = job.id, {}

    def decided(self, decisions: Mapping[str, str]) -> None:
        self.decisions.update(decisions.items())

    def charged(self, checks: Sequence[Check], message: Message | None = None) -> None:
        for check in checks:
            name, used = check.policy.name, shown(check.unit, check.fit.used + check.asked.cost)
            if check.unit != "gap" and (name not in self.peaks or used > self.peaks[name].used):
                self.peaks[name] = Peak(used, shown(check.unit, check.charge.max))

    def settled(self, message: Message) -> None:
        self._outcomes.settled(message)
        if message.parent in self._parts:
            self._parts[message.parent][message.id] = message
        if message.parent or (message.public_id and message.status is not DEFERRED):
            self._on_settled(message)


@asynccontextmanager
async def simulate(
    config: Config,
    start: int,
    on_settled: Callable[[Message], None],
    *,
    subscribers: int | None = None,
    store_file: Path | None = None,
) -> AsyncIterator[Simulator]:
    """Use under `virtual_time.run`. `subscribers` stands in for `auto`.

    `on_settled` hears how each message that the gateway acknowledged ends, and all about trimmed parts.
    """
    # An SDK's retry is only recognised while the first message is still in the log.
    retention = max(RETRY_WINDOW, *(each.idempotency.dedupe_window for each in config.upstreams.values()))
    if any(
        isinstance(policy.rule, FailureRate) and upstream.runs(policy)
        for upstream in config.upstreams.values()
        for policy in (*upstream.policies, *config.policies)
    ):
        retention = max(retention, config.outbox.retention)  # and so is a receipt
    config = replace(
        config,
        upstreams={name: _cut_off(each, subscribers) for name, each in config.upstreams.items()},
        outbox=replace(config.outbox, retention=retention),
    )
    store = ScratchStore(store_file, virtual_time.clock(start))
    simulator = Simulator(config, store, on_settled)

    def fail(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        simulator.failure = simulator.failure or context.get("exception") or RuntimeError(context["message"])

    asyncio.get_running_loop().set_exception_handler(fail)
    await simulator.gateway.start(upkeep=False)
    try:
        yield simulator
    finally:
        await simulator.gateway.stop()
        await store.close()


def _cut_off(upstream: UpstreamConfig, subscribers: int | None) -> UpstreamConfig:
    """It needs no credential, asks its provider nothing, and has declared fields that a header can give."""
    fields = {
        name: f'headers."{neutral.field_header(name)}" || ({path})' for name, path in upstream.fields.items()
    }
    known = subscribers if upstream.subscribers == "auto" else upstream.subscribers
    return replace(
        upstream,
        subscribers=known,
        credentials=neutral.CREDENTIALS,
        api_key="",
        organization_key="",
        fields=fields,
    )


def unrouted_in_words(count: int, noun: str) -> str:
    return (
        f"{count:,} {noun}{'s' * (count != 1)} matched no route that the adapter counts (operation `other`), "
        "so no policy on sends applied; check the method and path."
    )


def read_webhook(upstream: Upstream, body: object) -> Event:
    """Raises Unreadable. No signature is needed."""
    if isinstance(body, dict) and body.keys() == {neutral.WEBHOOK_KEY}:
        return neutral.read_event(body[neutral.WEBHOOK_KEY])
    return upstream.adapter.read_webhook(written.request(upstream, "POST", "", {}, body))
