"""Taking a job from admission to its answer: wait, attempt, retry, settle."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery import answers, attempt, obstacles, repeats, reporting, settlement, unconfirmed
from gateway.delivery.admission import Go, Link, Lost, Stop, Wait, admit
from gateway.delivery.context import Context
from gateway.delivery.ending import Ending
from gateway.delivery.job import Job
from gateway.delivery.judgement import wait_limit
from gateway.delivery.message import DEFERRED, SENT, Message
from gateway.delivery.people import contacts, learning
from gateway.delivery.ports import Result
from gateway.delivery.repeats import Repeat
from gateway.delivery.waiting import LARGEST_CALL
from gateway.policy.verdict import Block
from gateway.providers.base import Outcome
from gateway.store.base import StoreUnavailable, Unconfirmed

_MOST_STALE_ADMISSIONS = 3


class Courier(Struct):
    """Carries one job. A step that returns None is followed by a fresh admission."""

    _ctx: Context
    _job: Job
    _ending: Ending | None = None
    _delayed_by: dict[str, None] = {}
    _stale_admissions: int = 0

    async def deliver(self) -> Result:
        """Raises StoreUnavailable only if nothing was attempted."""
        ctx, job = self._ctx, self._job
        ctx.active[job.id] = job
        try:
            while (result := await self._step()) is None:
                reloaded = ctx.routes.get(job.route.name, job.route)
                if reloaded.upstream.provider == job.route.upstream.provider:
                    job.route = reloaded
            return result if job.logged else replace(result, id="")
        except StoreUnavailable:
            if (ending := self._ending) is None:
                raise
            if job.origin != "outbox":
                return await ending.settle(settlement.giving_up(ending.message))
            ending.message.due = ctx.clock.now()
            return await ending.settle(DEFERRED)
        finally:
            ctx.room.leave(job.ticket)
            if ctx.active.get(job.id) is job:
                del ctx.active[job.id]
            job.release_followers()

    async def _step(self) -> Result | None:
        ctx, job = self._ctx, self._job
        if job.caller_gone and job.message is None:
            if not job.is_judged:
                repeats.note_unheard(ctx, job)
            return answers.refusal(job.route.adapter, 408, "the caller hung up before its turn")

        self._take_connection()
        try:
            job.is_judged, had_caller = False, not job.caller_gone
            decision = await ctx.store.transact(partial(admit, ctx, job))
            job.is_judged = True
            if isinstance(decision, Repeat):
                job.repeats = decision.message.id
            if had_caller and job.caller_gone:
                repeats.note_unheard(ctx, job)
            if isinstance(decision, Go):
                return await self._go(decision)
        except Unconfirmed as error:
            if answer := unconfirmed.admission(ctx, job, error.result):
                return answer
            raise
        finally:
            self._give_back_connection()

        match decision:
            case Wait(block):
                await self._wait(block)
            case Stop():
                return await self._stopped(decision)
            case Repeat():
                return await self._repeated(decision)
            case Link(user):
                ledgers = await ctx.catalog.person_ledgers(ctx.rules())
                await ctx.store.transact(
                    lambda tx: contacts.link(tx, job.scope, user, job.tags[0], job.call.channel, ledgers)
                )
            case Lost(message) if not job.is_fresh:
                return answers.unknown(job.route.adapter, message or job.message)
            case Lost():  # another repeat of the same unknown message got there first
                self._work_on(ctx.ids.next(ctx.clock.now()), None)
        return None

    def _take_connection(self) -> None:
        """Before the admission, so that one who has been charged never has to wait for it."""
        job, route = self._job, self._job.route
        if route.health.connections < route.upstream.connections:
            job.has_connection = True
            route.health.connections += 1

    def _give_back_connection(self) -> None:
        job, room = self._job, self._ctx.room
        if job.has_connection:
            job.has_connection = False
            job.route.health.connections -= 1
            if room.queues:
                room.nudge(obstacles.key_of(job.route.name, "connections"))

    async def _wait(self, block: Block) -> None:
        job = self._job
        if job.caller_gone and job.message is None:
            return
        self._delayed_by[block.policy] = None
        opens_at = None if block.behind == "callers" else block.until
        weight = block.charge.cost if block.charge else 1
        await self._ctx.room.wait(
            job.ticket, block.key, weight, opens_at, wait_limit(self._ctx, job, block.action)
        )

    async def _go(self, go: Go) -> Result | None:
        ctx, job, message = self._ctx, self._job, go.message
        job.message, job.call, job.tags = message, go.call, message.tags
        if job.ticket.key:
            ctx.room.leave(job.ticket, _room_left(go, job.ticket.key))
        reporting.admitted(ctx, job, go, self._delayed_by)
        if self._delayed_by:
            message.policy, self._delayed_by = next(reversed(self._delayed_by)), {}

        result = await attempt.attempt(ctx, job, go)
        self._give_back_connection()
        reply, job.answer = result.reply, result.response
        self._ending = ending = Ending(ctx, job, message, go.judgement, reply, result.response)
        if result.was_stale and self._stale_admissions < _MOST_STALE_ADMISSIONS:
            self._stale_admissions += 1
            return None

        message.attempts += 1
        message.tries += 1
        message.timeline = message.with_step(
            go.at, "attempt", result.detail + ("; its cost is a guess" if job.cost_is_guessed else "")
        )
        if reply.facts:
            with suppress(StoreUnavailable):  # the provider will say it again
                await learning.learn(ctx, job.route, job.call.account, reply.facts)
        if reply.outcome is Outcome.SENT:
            message.provider_id, message.reason, message.in_doubt = reply.provider_id, "", False
            return await ending.settle(SENT)

        message.reason = result.detail
        message.in_doubt |= reply.outcome is Outcome.UNKNOWN
        if reply.limited:
            with suppress(StoreUnavailable):
                await attempt.hold_back_others(ctx, job, go, result)
        return await self._retry_or_give_up(ending, attempt.next_attempt_at(ctx, job, message, result))

    async def _retry_or_give_up(self, ending: Ending, at: int | None) -> Result | None:
        job, message, retry = self._job, ending.message, self._job.route.upstream.retry
        if at is not None and at > job.expires_at:
            message.reason = f"{message.reason}, and it would expire before another attempt"
            return await ending.settle(settlement.giving_up(message, expired=True))
        if at is not None and job.origin == "caller" and at <= job.arrived + retry.hold:
            await asyncio.sleep((at - self._ctx.clock.now()) / SECOND)
            return None
        deadline = max(message.deadline, message.trying_since + retry.give_up_after)
        if at is not None and job.can_keep and at <= deadline:
            message.due, message.not_before, message.deadline = at, at, min(deadline, job.expires_at)
            return await ending.settle(DEFERRED)
        return await ending.settle(settlement.giving_up(message))

    async def _stopped(self, stop: Stop) -> Result:
        ctx, job, block, message = self._ctx, self._job, stop.block, stop.message
        reporting.stopped(ctx, job, stop)
        if response := stop.acknowledgement or job.answer:
            result = answers.about(message, response)
        else:
            adapter, until = job.route.adapter, await self._retry_at(block)
            result = answers.refusal(
                adapter,
                block.status,
                block.reason,
                policy=block.policy,
                until=until,
                now=ctx.clock.now(),
                call=job.call,
            )
            result.status, result.id, result.attempts = message.status, message.id, message.attempts
        result.limits = stop.judgement.bookings
        return result

    async def _retry_at(self, block: Block) -> int:
        """When a retry would pass, once everybody who is waiting already has had their turn."""
        ctx, job, charge = self._ctx, self._job, block.charge
        if charge is None or block.until == NEVER or job.origin != "caller":
            return block.until
        start, ahead = block.until, 0
        if queue := ctx.room.queues.get(block.key):
            start, ahead = max(ctx.clock.now(), queue.opens_at), queue.weight
        if any(rule.defers and rule.policy.name == block.policy for rule in job.route.rulebook.rules):
            with suppress(StoreUnavailable):
                ahead += charge.cost * await ctx.store.count(keys.lane(block.key))
        windows = -(-ahead // max(charge.max, 1))
        return (
            max(block.until, start + windows * (charge.window + obstacles.LOOK_AGAIN))
            if ahead
            else block.until
        )

    async def _repeated(self, repeat: Repeat) -> Result | None:
        ctx, job, message = self._ctx, self._job, repeat.message
        adapter = job.route.adapter
        ctx.room.leave(job.ticket)
        match repeat.next:
            case "conflict":
                return answers.refusal(adapter, 422, "this Idempotency-Key was used for a different request")
            case "unknown":
                return answers.unknown(adapter, message)
            case "replay":
                known_as = message.public_id or message.provider_id or adapter.public_id(job.call, message.id)
                response = repeat.answer or adapter.accepted(job.call, known_as, message.created)
                response.headers["Idempotent-Replayed"] = "true"
                return answers.about(message, response, "replayed")
            case _ if first := ctx.active.get(message.id):
                await first.finished()
            case "wait":  # for another gateway
                await asyncio.sleep(obstacles.LOOK_AGAIN / SECOND)
            case "resume":
                self._resume(message)
        return None

    def _resume(self, message: Message) -> None:
        """Carry on with an unknown message as it was last attempted: same key, same recipients."""
        job, adapter = self._job, self._job.route.adapter
        self._work_on(message.id, replace(message, tries=0))
        job.key = message.key
        if message.trimmed:
            tags, attempted = dict(zip(job.call.recipients, job.tags, strict=True)), set(message.tags)
            kept = {address for address, tag in tags.items() if tag in attempted}
            job.call = adapter.read(adapter.with_recipients(job.call, kept, keep_key=True))
            job.tags = [tags[address] for address in job.call.recipients]

    def _work_on(self, message_id: str, message: Message | None) -> None:
        active, job = self._ctx.active, self._job
        if active.get(job.id) is job:
            del active[job.id]
        job.id, job.message = message_id, message
        active[message_id] = job


def _room_left(go: Go, key: str) -> int:
    """How many more like this one fit under what it waited for."""
    for booking in go.judgement.bookings:
        if booking.asked.cost and key in booking.asked.keys:
            return (booking.charge.max - booking.fit.used) // booking.asked.cost - 1
    return LARGEST_CALL if key.endswith(obstacles.HELD) else 1
