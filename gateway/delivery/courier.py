"""Taking a job to its answer. `Courier.deliver` is the whole path of an ordinary send."""

import asyncio
import random
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from gateway.clock import SECOND
from gateway.delivery import answers, intake, upstream_state
from gateway.delivery.admission import trimming
from gateway.delivery.admission.admit import Abandoned, Admission, Decision, Lost, Stopped, Wait
from gateway.delivery.admission.conditions import BACKED_OFF
from gateway.delivery.admission.forecast import Forecast
from gateway.delivery.admission.judge import wait_limit
from gateway.delivery.attempts import credentials, retries
from gateway.delivery.attempts.health import Health
from gateway.delivery.attempts.sender import Admitted, Attempted, Sender
from gateway.delivery.idempotency.claims import Claimant, Claims, Repeat
from gateway.delivery.in_progress import InProgress
from gateway.delivery.job import Job
from gateway.delivery.loops import Loops
from gateway.delivery.outage import Outage
from gateway.delivery.ports import Caller, Result
from gateway.delivery.progress import Progress
from gateway.delivery.reporting import Reporter
from gateway.delivery.settlement import Ending, Settlement, confirmation
from gateway.delivery.waiting import LARGEST_CALL, LOOK_AGAIN, Ticket, WaitingRoom
from gateway.journal.refusals import Refusals
from gateway.message import machine
from gateway.message.ids import Ids
from gateway.message.machine import Attempt, BackOff, Confirm, GiveUp, Resume
from gateway.message.record import REJECTED, SENT, UNKNOWN, Message
from gateway.people.learning import Learning
from gateway.policy.blocks import Block
from gateway.providers.base import Outcome, Reply
from gateway.store.base import Store, StoreUnavailable, Unconfirmed
from gateway.tasks import Tasks
from gateway.upstreams import Upstreams

_MOST_STALE_ADMISSIONS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Courier:
    store: Store
    upstreams: Upstreams
    claims: Claims
    admission: Admission
    sender: Sender
    settlement: Settlement
    refusals: Refusals
    forecast: Forecast
    learning: Learning
    reporter: Reporter
    room: WaitingRoom
    health: defaultdict[str, Health]
    in_hand: InProgress
    outage: Outage
    tasks: Tasks
    ids: Ids
    rng: random.Random
    loops: Loops = field(default_factory=Loops)

    async def deliver(self, job: Job, caller: Caller, message: Message | None = None) -> Result:
        """Raises StoreUnavailable only if the store is not known to hold a message for it."""
        progress = Progress(job, caller, self.room.ticket(job.priority, job.client), message=message)
        if self.loops and (refused := self.loops.standing_refusal(job)):
            return await self._stopped(progress, refused)
        health = self.health[job.upstream.name]
        if job.identity:
            if job.identity.tag in self.claims.unsettled:
                await self.claims.unsettled.ended(job.identity.tag)
            progress.claimant = self.claims.begin(job, job.identity)
        # Not `progress`, which holds the caller: a cycle would leave every send to the garbage collector.
        caller.watch(partial(self._hang_up, progress.ticket, progress.claimant))
        self.in_hand.begin(job.id)
        try:
            while True:
                # The connection comes first, so that a job that has been charged never has to wait for one.
                progress.has_connection = health.take_connection(progress.job)
                try:
                    decision = await self.store.transact(partial(self.admission.decide, progress))
                    if isinstance(decision, Admitted):
                        self._admitted(progress, decision)
                        attempted = progress.attempted = await self.sender.attempt(decision)
                finally:
                    self._give_back_connection(progress, health)

                if not isinstance(decision, Admitted):
                    result = await self._not_admitted(progress, decision)
                elif attempted.was_stale and progress.stale_admissions < _MOST_STALE_ADMISSIONS:
                    progress.stale_admissions, result = progress.stale_admissions + 1, None
                else:
                    message, reply = self._attempted(progress, decision, attempted), attempted.reply
                    if reply.facts or job.call.known_as:
                        await self._learn(progress.job, reply)
                    if reply.outcome is Outcome.SENT:
                        ending = confirmation(progress, message, reply.provider_id, decision.at)
                        return await self._settle(progress, message, attempted, ending)
                    result = await self._failed(progress, message, attempted)
                if result:
                    return result
                self._prepare_to_ask_again(progress)
        except StoreUnavailable as error:
            return await self._store_failed(progress, error)
        finally:
            self._finish(progress)

    def _admitted(self, progress: Progress, admitted: Admitted) -> None:
        progress.job, progress.message = admitted.job, admitted.message
        if progress.claimant:
            self.claims.decide(progress.claimant, admitted.message.id)
        if key := progress.ticket.key:
            self.room.leave(progress.ticket, _room_left(admitted, key))
        self.reporter.admitted(admitted, progress.delayed_by)

    def _give_back_connection(self, progress: Progress, health: Health) -> None:
        if progress.has_connection:
            health.give_back_connection(progress.job)
            if self.room.queues:
                self.room.nudge(upstream_state.own_queue_key(progress.job, "connections"))

    def _attempted(self, progress: Progress, admitted: Admitted, attempted: Attempted) -> Message:
        delayed_by, in_doubt = progress.delayed_by, attempted.reply.outcome is Outcome.UNKNOWN
        event = Attempt(admitted.at, attempted.detail, in_doubt, delayed_by[-1] if delayed_by else "")
        progress.message, progress.delayed_by = machine.apply(admitted.message, event, admitted.at), ()
        return progress.message

    async def _settle(
        self, progress: Progress, message: Message, attempted: Attempted, ending: Ending
    ) -> Result:
        job, response, is_sent = progress.job, attempted.response, isinstance(ending, Confirm)
        if is_sent and not job.is_logged:
            return answers.about(job, message, response, SENT, attempted.verdict.checks)
        try:
            write = partial(self.settlement.after_attempt, progress, message, attempted, ending)
            settled, acknowledgement = await self.store.transact(write)
        except StoreUnavailable as error:
            return self._settle_later(progress, message, attempted, ending, error)
        if settled is None:
            return answers.about(job, message, response, SENT) if is_sent else answers.unknown(job, message)
        self.reporter.settled(job, message, settled)
        if not is_sent and job.is_logged and attempted.is_refusal and not settled.in_doubt:
            self.reporter.observer.refused(settled)
        return answers.about(job, settled, acknowledgement or response, limits=attempted.verdict.checks)

    def _finish(self, progress: Progress) -> None:
        if progress.ticket.key:
            self.room.leave(progress.ticket)
        self.in_hand.end(progress.job.id)
        if progress.claimant:
            attempted = progress.attempted
            was_sent = attempted and attempted.reply.outcome is Outcome.SENT
            self.claims.finish(progress.claimant, attempted.response if attempted and was_sent else None)

    # Off the ordinary path. A step that returns None is followed by another admission.

    def _hang_up(self, ticket: Ticket, claimant: Claimant | None) -> None:
        ticket.interrupt()
        if claimant:
            self.claims.tell(claimant, "hang up")

    async def _learn(self, job: Job, reply: Reply) -> None:
        with suppress(StoreUnavailable):  # it will be said again
            if job.call.known_as and job.tags and reply.outcome is Outcome.SENT:
                await self.learning.link(job.scope, job.call, job.tags[0])
            if reply.facts:
                await self.learning.learn(job.upstream, job.call.account, reply.facts)

    def _prepare_to_ask_again(self, progress: Progress) -> None:
        job = progress.job
        reloaded = self.upstreams.get(job.upstream.name, job.upstream)
        if reloaded is not job.upstream and reloaded.config.provider == job.upstream.config.provider:
            progress.job = replace(job, upstream=reloaded)
        if progress.claimant and progress.message is None:
            self.claims.tell(progress.claimant, "look up")

    async def _failed(self, progress: Progress, message: Message, attempted: Attempted) -> Result | None:
        if attempted.reply.limited:
            await self.sender.hold_back_others(progress.job, attempted)
        now = self.store.clock.now()
        if attempted.is_unauthorised and progress.job.origin == "outbox":
            return await self._settle(
                progress, message, attempted, credentials.hold(progress.job, message, now)
            )
        then = retries.after_failure(
            progress.job, message, attempted.reply, attempted.response, now, self.rng
        )
        if isinstance(then, int):
            await asyncio.sleep((then - now) / SECOND)
            return None
        return await self._settle(progress, message, attempted, then)

    async def _not_admitted(self, progress: Progress, decision: Decision) -> Result | None:
        job = progress.job
        match decision:
            case Stopped():
                if progress.claimant:
                    self.claims.decide(progress.claimant, decision.message.id)
                return await self._stopped(progress, decision)
            case Wait(block):
                await self._wait(progress, block)
            case Repeat():
                return await self._repeated(progress, decision)
            case Lost() if progress.may_refuse:  # another repeat of the same unknown message got there first
                assert progress.claimant
                self._work_on(progress, replace(progress.claimant.job, id=self.ids.next(job.arrived)), None)
            case Lost(message):
                return answers.unknown(job, message or progress.message)
            case Abandoned():
                return answers.hung_up(job)
        return None

    async def _wait(self, progress: Progress, block: Block) -> None:
        if progress.caller.is_gone and progress.message is None:
            return
        if block.policy not in progress.delayed_by:
            progress.delayed_by += (block.policy,)
        progress.ticket.is_behind_outbox = block.behind == "outbox"
        opens_at = None if block.behind == "callers" else block.until
        weight, limit = (
            block.charge.cost if block.charge else 1,
            wait_limit(progress, block.action, self.room.closes_at),
        )
        await self.room.wait(progress.ticket, block.key, weight, opens_at, limit)

    async def _stopped(self, progress: Progress, stopped: Stopped) -> Result:
        job, block, attempted = progress.job, stopped.block, progress.attempted
        self.reporter.stopped(job, progress.message, stopped)
        if response := stopped.acknowledgement or (attempted and attempted.response):
            return answers.about(job, stopped.message, response, limits=stopped.verdict.checks)
        message = stopped.message
        if message.status is REJECTED and job.is_logged:
            message = await self.refusals.record(message)
            if message.last_refused:  # it was merged, so its source is in a loop
                self.loops.note(job, stopped)
        until = await self.forecast.retry_at(job, block, stopped.verdict.blocks)
        return answers.blocked(job, message, block, until, self.store.clock.now(), stopped.verdict.checks)

    async def _repeated(self, progress: Progress, repeat: Repeat) -> Result | None:
        job, message, claimant = progress.job, repeat.message, progress.claimant
        assert claimant
        self.room.leave(progress.ticket)
        self.claims.decide(claimant, message.id, is_repeat=True)
        if progress.caller.is_gone:
            return answers.hung_up(job)
        if repeat.step == "conflict":
            return answers.refusal(job, 422, "this Idempotency-Key was used for a different request")
        if repeat.step == "refuse":
            return answers.unknown(job, message)
        if repeat.step == "replay":
            self.reporter.observer.replayed()
            return answers.replayed(job, message, repeat.answer)
        if message.id in self.in_hand:
            await self.in_hand.ended(message.id)
        elif repeat.step == "wait":  # for another gateway
            await asyncio.sleep(LOOK_AGAIN / SECOND)
        else:  # carry on with it as it was last attempted: same key, same recipients
            job = trimming.only(job, set(message.tags)) if message.trimmed else job
            resumed = machine.apply(message, Resume(), job.arrived)
            self._work_on(progress, intake.resuming(job, message), resumed)
            return None
        return answers.hung_up(job) if progress.caller.is_gone else None

    def _work_on(self, progress: Progress, job: Job, message: Message | None) -> None:
        self.in_hand.begin(job.id)
        self.in_hand.end(progress.job.id)
        progress.job, progress.message = job, message

    async def _store_failed(self, progress: Progress, error: StoreUnavailable) -> Result:
        job, message, attempted = progress.job, progress.message, progress.attempted
        if isinstance(error, Unconfirmed) and (
            result := self.outage.admission_unconfirmed(progress, error.result)
        ):
            return result
        if message and attempted:
            at_once = BackOff(message.reason, self.store.clock.now(), message.deadline)
            ending = at_once if job.origin == "outbox" else GiveUp(message.policy, message.reason)
            return await self._settle(progress, message, attempted, ending)
        if message or (progress.claimant and progress.claimant.is_repeat):
            return answers.store_is_down(job)
        raise error

    def _settle_later(
        self,
        progress: Progress,
        message: Message,
        attempted: Attempted,
        ending: Ending,
        error: StoreUnavailable,
    ) -> Result:
        """What the provider did is done, and the caller should know. But nothing may be promised."""
        job, told = progress.job, ""
        if isinstance(ending, BackOff) and job.origin == "caller":
            ending, told = (
                GiveUp(message.policy, message.reason),
                UNKNOWN if isinstance(error, Unconfirmed) else "",
            )
        if message.search and progress.claimant and not isinstance(ending, Confirm):
            told = UNKNOWN  # if this gateway dies before it has written, another may send the message again
            self.claims.mark_unheard_later(progress.claimant)

        async def write() -> None:
            settled, _ = await self.store.transact(
                partial(self.settlement.after_attempt, progress, message, attempted, ending)
            )
            if settled:
                self.reporter.settled(job, message, settled)

        self.tasks.persist(write, SECOND)
        return answers.about(
            job, machine.apply(message, ending, self.store.clock.now()), attempted.response, told
        )


def _room_left(admitted: Admitted, key: str) -> int:
    """How many more like this one fit under what it waited for."""
    for check in admitted.verdict.checks:
        if check.asked.cost and key in check.asked.keys:
            return (check.charge.max - check.fit.used) // check.asked.cost - 1
    return LARGEST_CALL if key.endswith(BACKED_OFF) else 1
