"""Taking a job from admission to its answer: wait, attempt, retry, settle."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from gateway import keys
from gateway.clock import MINUTE, NEVER, SECOND
from gateway.delivery import (
    answers,
    attempt,
    contacts,
    learning,
    lines,
    obstacles,
    reporting,
    settlement,
    unconfirmed,
)
from gateway.delivery.admission import Decision, Go, Link, Lost, Stop, Wait, admit
from gateway.delivery.attempt import Attempt
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.judgement import wait_limit
from gateway.delivery.message import Message, Status
from gateway.delivery.ports import Result
from gateway.delivery.repeats import Repeat
from gateway.delivery.waiting import LARGEST_CALL
from gateway.policy.verdict import Block
from gateway.providers.base import Outcome, Reply
from gateway.store.base import StoreUnavailable, Transaction, Unconfirmed

_SETTLE_PATIENCE = 5 * MINUTE
_MOST_STALE_ADMISSIONS = 3


class Courier:
    """Carries one job."""

    def __init__(self, ctx: Context, job: Job) -> None:
        self._ctx = ctx
        self._job = job
        self._latest: tuple[Go, Attempt] | None = None
        self._delayed_by: dict[str, None] = {}
        self._stale_admissions = 0

    async def deliver(self) -> Result:
        """Raises StoreUnavailable only if nothing was attempted."""
        ctx, job = self._ctx, self._job
        ctx.active[job.id] = job
        try:
            while (result := await self._step()) is None:
                job.route = ctx.routes.get(
                    job.route.name, job.route
                )  # a reload applies from the next step on
            return result
        except StoreUnavailable:
            if job.message is None or job.message.status is not Status.SENDING:
                raise
            if job.origin == "outbox":
                job.message.due = ctx.clock.now()
                return await self._settle(Status.DEFERRED)
            return await self._settle(settlement.giving_up(job.message))
        finally:
            ctx.room.leave(job.ticket)
            if ctx.active.get(job.id) is job:
                del ctx.active[job.id]
            job.release_followers()

    async def _step(self) -> Result | None:
        ctx, job, health = self._ctx, self._job, self._job.route.health
        if job.caller_gone and job.message is None:
            return answers.refusal(job.route.adapter, 408, "the caller hung up before its turn")

        job.has_connection = health.connections < job.route.upstream.connections
        health.connections += (taken := int(job.has_connection))
        try:
            decision: Decision = await ctx.store.transact(partial(admit, ctx, job))
            outcome = await self._attempt(decision) if isinstance(decision, Go) else None
        except Unconfirmed as error:
            if answer := unconfirmed.admission(ctx, job, error.result):
                return answer
            raise
        finally:
            health.connections -= taken
            if taken and ctx.room.queues:
                ctx.room.nudge(obstacles.key_of(job.route.name, "connections"))

        match decision:
            case Go():
                assert outcome is not None
                return await self._after(decision, outcome)
            case Wait(block):
                await self._wait(block)
            case Stop():
                return await self._stopped(decision)
            case Repeat():
                return await self._repeated(decision)
            case Link(user):
                ledgers = await ctx.catalog.person_ledgers(ctx.rules())
                await ctx.store.transact(lambda tx: contacts.link(tx, job.scope, user, job.tags[0], ledgers))
            case Lost(message):
                if job.is_fresh and message:  # another repeat of the same unknown message got there first
                    self._work_on(ctx.ids.next(ctx.clock.now()), None)
                    return None
                return self._unknown(message or job.message)
        return None

    async def _wait(self, block: Block) -> None:
        job = self._job
        if job.caller_gone and job.message is None:
            return
        self._delayed_by[block.policy] = None
        opens_at = None if block.behind == "callers" else block.until
        weight = block.charge.cost if block.charge else 1
        await self._ctx.room.wait(job.ticket, block.key, weight, opens_at, wait_limit(job, block.action))

    async def _attempt(self, go: Go) -> Attempt:
        ctx, job = self._ctx, self._job
        job.message, job.call, job.tags = go.message, go.call, go.message.tags
        if job.ticket.key:
            ctx.room.leave(job.ticket, _room_left(go, job.ticket.key))
        if self._delayed_by:
            go.message.policy = next(reversed(self._delayed_by))
        reporting.admitted(ctx, job, go, self._delayed_by)
        self._delayed_by = {}
        return await attempt.attempt(ctx, job, go)

    async def _after(self, go: Go, result: Attempt) -> Result | None:
        ctx, job, message, reply = self._ctx, self._job, go.message, result.reply
        self._latest, job.answer, now = (go, result), result.response, ctx.clock.now()
        if result.was_stale and self._stale_admissions < _MOST_STALE_ADMISSIONS:
            self._stale_admissions += 1
            return None

        message.attempts += 1
        message.tries += 1
        message.timeline = message.with_step(go.at, "attempt", result.detail)
        message.in_doubt = reply.outcome is Outcome.UNKNOWN or (
            message.in_doubt and reply.outcome is not Outcome.SENT
        )
        if reply.facts:
            with suppress(StoreUnavailable):  # the provider will say it again
                await learning.learn(ctx, job.route, job.call.account, reply.facts)
        if reply.outcome is Outcome.SENT:
            message.provider_id, message.reason = reply.provider_id, ""
            return await self._settle(Status.SENT)

        message.reason = result.detail
        if reply.limited:
            with suppress(StoreUnavailable):
                await attempt.hold_back_others(ctx, job, go, result)
        retry = job.route.upstream.retry
        if (at := attempt.next_attempt_at(ctx, job, message, result)) is not None:
            if job.origin == "caller" and at <= job.arrived + retry.hold:
                await asyncio.sleep((at - now) / SECOND)
                return None
            deadline = max(message.deadline, message.trying_since + retry.give_up_after)
            if job.can_keep and at <= deadline:
                message.due, message.not_before, message.deadline = at, at, deadline
                return await self._settle(Status.DEFERRED)
        return await self._settle(settlement.giving_up(message))

    async def _settle(self, status: Status) -> Result:
        ctx, job = self._ctx, self._job
        assert job.message is not None
        try:
            result = await self._record(status)
        except StoreUnavailable as error:
            # What the provider did is done, and the caller should know. But nothing may be promised.
            told = status
            if status is Status.DEFERRED and job.origin == "caller":
                status = settlement.giving_up(job.message)
                told = Status.UNKNOWN if isinstance(error, Unconfirmed) else status
            ctx.spawn(self._record_eventually(status))
            response = job.answer or answers.error(job.route.adapter, 503, "the store is unavailable")
            return answers.about(job.message, response, told)
        result.limits = self._latest[0].judgement.bookings if self._latest else ()
        return result

    async def _record(self, status: Status) -> Result:
        ctx, job = self._ctx, self._job
        if not job.logged and status is Status.SENT and job.message and job.answer:
            return answers.about(job.message, job.answer, status)
        message, result = await ctx.store.transact(partial(self._conclude, status))
        if message:
            reporting.settled(ctx, job, message)
        return result

    async def _record_eventually(self, status: Status) -> None:
        give_up_at = self._ctx.clock.now() + _SETTLE_PATIENCE
        while self._ctx.clock.now() < give_up_at:
            await asyncio.sleep(1)
            with suppress(StoreUnavailable):
                await self._record(status)
                return

    def _conclude(self, status: Status, tx: Transaction) -> tuple[Message | None, Result]:
        ctx, job = self._ctx, self._job
        assert job.message is not None
        message, reply = (
            replace(job.message),
            self._latest[1].reply if self._latest else Reply(Outcome.NOT_SENT),
        )
        old = ctx.journal.load(tx, job.id) if job.logged else message
        if old is None or old.revision != message.revision:
            # Taken for dead. Only proof that it was sent is worth more than what the new holder has written.
            if not (old and status is Status.SENT and old.status in (Status.UNKNOWN, Status.DEFERRED)):
                is_sent = status is Status.SENT and job.answer
                return None, answers.about(
                    message, job.answer, status
                ) if is_sent and job.answer else self._unknown(message)
            message.held = old.held

        if status is Status.DEFERRED and job.origin == "caller" and not ctx.journal.outbox_has_room(tx):
            status = settlement.giving_up(message)
        message.status = status
        if (
            status is Status.SENT
            and self._latest
            and job.call.takes_line
            and reply.line not in ("", message.fields.get("line"))
        ):
            lines.learn(job, tx, message, self._latest[0].judgement, reply.line)
        # A request that the provider has turned down for good is of no use to a manual retry.
        keep = status is not Status.SENT and (reply.retriable or reply.limited or message.in_doubt)
        response = settlement.conclude(ctx, job, tx, old, message, keep=keep) or job.answer
        return message, answers.about(
            message, response or answers.error(job.route.adapter, 503, message.reason)
        )

    async def _stopped(self, stop: Stop) -> Result:
        ctx, job, block, message = self._ctx, self._job, stop.block, stop.message
        reporting.stopped(ctx, job, stop)
        if response := stop.acknowledgement or job.answer:
            result = answers.about(message, response)
        else:
            until = await self._promise(block) if job.origin == "caller" else block.until
            result = answers.refusal(
                job.route.adapter,
                block.status,
                block.reason,
                policy=block.policy,
                until=until,
                now=ctx.clock.now(),
            )
            result.status, result.id, result.attempts = message.status, message.id, message.attempts
        result.limits = stop.judgement.bookings
        return result

    async def _promise(self, block: Block) -> int:
        """When a retry would pass, if nothing else arrived meanwhile."""
        if block.charge is None or block.until == NEVER:
            return block.until
        charge, start, ahead = block.charge, block.until, 0
        if queue := self._ctx.room.queues.get(block.key):
            start, ahead = max(self._ctx.clock.now(), queue.opens_at), queue.weight
        policy = next(
            (rule for rule in self._job.route.rulebook.rules if rule.policy.name == block.policy), None
        )
        if policy and policy.defers:
            with suppress(StoreUnavailable):
                ahead += charge.cost * await self._ctx.store.count(keys.lane(block.key))
        if not ahead:
            return block.until
        windows = -(-ahead // max(charge.max, 1))
        return max(block.until, start + windows * (charge.window + obstacles.LOOK_AGAIN))

    async def _repeated(self, repeat: Repeat) -> Result | None:
        ctx, job, message = self._ctx, self._job, repeat.message
        adapter = job.route.adapter
        ctx.room.leave(job.ticket)
        job.repeats = message.id
        match repeat.next:
            case "conflict":
                return answers.refusal(adapter, 422, "this Idempotency-Key was used for a different request")
            case "unknown":
                return self._unknown(message)
            case "replay":
                known_as = message.public_id or message.provider_id or adapter.public_id(job.call, message.id)
                response = repeat.answer or adapter.accepted(job.call, known_as, message.created)
                response.headers["Idempotent-Replayed"] = "true"
                return answers.about(message, response, "replayed")
            case "wait":
                first = ctx.active.get(message.id)
                await (first.finished() if first else asyncio.sleep(obstacles.LOOK_AGAIN / SECOND))
            case "resume":
                await self._resume(message)
        return None

    async def _resume(self, message: Message) -> None:
        """Carry on with an unknown message as it was last attempted: same key, same recipients."""
        ctx, job = self._ctx, self._job
        if other := ctx.active.get(message.id):
            await other.finished()
            return
        self._work_on(message.id, replace(message, tries=0))
        job.key = message.key
        if message.trimmed:
            adapter = job.route.adapter
            tags = dict(zip(job.call.recipients, job.tags, strict=True))
            attempted = set(message.tags)
            kept = {address for address, tag in tags.items() if tag in attempted}
            job.call = adapter.read(adapter.with_recipients(job.call, kept, keep_key=True))
            job.tags = [tags[address] for address in job.call.recipients]

    def _work_on(self, message_id: str, message: Message | None) -> None:
        active, job = self._ctx.active, self._job
        if active.get(job.id) is job:
            del active[job.id]
        job.id, job.message = message_id, message
        active[message_id] = job

    def _unknown(self, message: Message | None) -> Result:
        reason = "an earlier attempt may have been sent, so this one was not; see the delivery log"
        response = answers.error(self._job.route.adapter, 502, reason)
        return (
            answers.about(message, response, Status.UNKNOWN) if message else Result(Status.UNKNOWN, response)
        )


def _room_left(go: Go, key: str) -> int:
    """How many more like this one fit under the limit it waited for."""
    for booking in go.judgement.bookings:
        if key in booking.asked.keys and booking.asked.cost:
            return (booking.charge.max - booking.fit.used) // booking.asked.cost - 1
    return LARGEST_CALL if key.endswith("held") else 1
