"""The one transaction that decides whether an attempt may start, and writes all that follows from the decision."""

from collections import defaultdict
from dataclasses import dataclass

from msgspec import Struct

from gateway.delivery import pools
from gateway.delivery.admission import deferral, outbox_room, priority, trimming
from gateway.delivery.admission.judge import Judge
from gateway.delivery.attempts.health import Health
from gateway.delivery.attempts.sender import Admitted
from gateway.delivery.idempotency.claims import Claims, Repeat
from gateway.delivery.job import Job
from gateway.delivery.progress import Progress
from gateway.delivery.settlement import Settlement
from gateway.journal import charges, failure_rates, recharges
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.ids import Ids
from gateway.message.machine import Admit, Reject, SetLine, SetPriority, SetWatches, Shadow
from gateway.message.record import CANCELLED, Message, Search
from gateway.people import opt_outs
from gateway.policy.blocks import Block, strictest
from gateway.policy.checks import Verdict
from gateway.store.base import Transaction
from gateway.store.vault import Vault
from gateway.wire import Response


class Wait(Struct):
    block: Block


class Stopped(Struct):
    """Refused, deferred or given up."""

    message: Message
    block: Block
    verdict: Verdict
    children: list[Message]
    acknowledgement: Response | None = None


class Lost(Struct):
    """An operator or another gateway has taken the message."""

    message: Message | None


class Abandoned(Struct):
    """Its caller hung up before it had a message."""


Decision = Admitted | Wait | Stopped | Repeat | Lost | Abandoned


@dataclass(frozen=True, slots=True)
class Admission:
    judge: Judge
    claims: Claims
    journal: Journal
    settlement: Settlement
    vault: Vault
    ids: Ids
    health: defaultdict[str, Health]
    owner: str  # this gateway's name

    def decide(self, progress: Progress, tx: Transaction) -> Decision:
        job, message, claimant, stored = progress.job, progress.message, progress.claimant, None
        if message is None:
            if claimant and (repeat := self.claims.look_up(tx, claimant)):
                return repeat
            if progress.caller.is_gone:
                if claimant:
                    self.claims.release(tx, claimant)
                return Abandoned()
            message = new_message(job, tx.now)
        elif job.is_logged:
            stored = self.journal.load(tx, message.id)
            if stored is None or stored.revision != message.revision:
                return Lost(stored)
            if message.priority != job.priority:
                message = machine.apply(message, SetPriority(job.priority), tx.now)

        verdict = self.judge.judge(tx, progress)
        if verdict.shadowed:
            message = machine.apply(message, Shadow([block.policy for block in verdict.shadowed]), tx.now)
        if verdict.blocks or verdict.trimmed:
            return self._hold_back(tx, progress, stored, message, verdict)
        return self._admit(tx, progress, job, stored, _on_line(job, message, verdict, tx.now), verdict, [])

    def _admit(
        self,
        tx: Transaction,
        progress: Progress,
        job: Job,
        stored: Message | None,
        message: Message,
        verdict: Verdict,
        children: list[Message],
    ) -> Admitted:
        """A retry's charges move to the time of its attempt."""
        config = job.upstream.config
        if message.refunds:
            charges.refund(tx, message.id, message.refunds)
            recharges.note(tx, message, message.refunds)
        refunds, rates = charges.make(tx, message.id, verdict.checks)
        search = _search(job, tx.now) if job.upstream.message_list else None
        message = machine.apply(message, Admit(self.owner, refunds, job.call.dedupes_for, search), tx.now)
        if (verdict.watched or message.watches) and job.is_logged:
            watches = failure_rates.watch(tx, message.id, verdict.watched)
            message = machine.apply(message, SetWatches(watches), tx.now)
        if progress.ticket.key and len(job.upstream.priorities) > 1:
            priority.withdraw(tx, job, progress.ticket, verdict.checks)
        if config.pool and job.call.takes_line and not job.call.line:
            pools.assign(tx, config, verdict.subject)
        if config.confirms_opt_outs and job.call.operation == "send":
            opt_outs.use_confirmation(tx, job.scope, verdict.subject, message.id)
        if job.is_logged:
            keeps_request = children if message.has_request else search
            message = self.journal.save(tx, stored, message, job.call.request if keeps_request else None)
            if stored is None and progress.claimant:
                self.claims.make(tx, progress.claimant, message.id)
        return Admitted(tx.now, job, message, verdict, rates, children)

    def _hold_back(
        self, tx: Transaction, progress: Progress, stored: Message | None, message: Message, verdict: Verdict
    ) -> Decision:
        """All of it, or some of its recipients."""
        job, blocks = progress.job, verdict.blocks
        children: list[Message] = []
        block = strictest(blocks) if blocks else None
        if block and block.action.kind == "wait":
            priority.announce(tx, job, blocks)
            return Wait(block)
        if job.origin == "caller" and (verdict.trimmed or not (block and block.action.kind == "reject")):
            is_promise = block is not None and block.action.kind != "reject"
            unproven = self.health[job.upstream.name].credentials.doubt(job) if is_promise else None
            if instead := unproven or outbox_room.lacking(tx, self.journal, job, verdict):
                block, blocks = instead, [instead]

        is_refused = block is not None and block.action.kind == "reject"
        if block and is_refused and stored and progress.may_refuse:  # the repeat of an unknown message
            return Stopped(stored, block, verdict, [])
        if not is_refused:
            message = _on_line(job, message, verdict, tx.now)
            if verdict.trimmed:
                job, message, children = trimming.trim(tx, self.journal, self.ids, job, message, verdict)
        if block is None:
            return self._admit(tx, progress, job, stored, message, verdict, children)

        if is_refused and progress.may_refuse:
            if progress.claimant:
                self.claims.release(tx, progress.claimant)
            # `Refusals` decides what record it gets.
            return Stopped(
                machine.apply(message, Reject(block.policy, block.reason, block.cost), tx.now),
                block,
                verdict,
                [],
            )
        if block.action.kind == "drop" and job.origin == "caller":
            outbox_room.count_dropped(tx, self.journal, job)
        backlog = outbox_room.backlog(job, verdict.checks, verdict.subject.targets, blocks)
        message = deferral.put_off(tx, job, message, blocks, backlog, pooled=verdict.pooled)
        request = None if message.status is CANCELLED else job.call.request
        message, acknowledgement = self.settlement.unsent(tx, progress, stored, message, request)
        return Stopped(message, block, verdict, children, acknowledgement)


def new_message(job: Job, now: int) -> Message:
    call = job.call
    return Message(
        id=job.id,
        upstream=job.upstream.name,
        provider=job.upstream.config.provider,
        operation=call.operation,
        created=now,
        credential=job.credential,
        client=job.client,
        fields={name: value for name, value in job.fields.items() if value},
        recipients=list(call.recipients),
        tags=list(job.tags),
        send_at=call.send_at or 0,
        priority=job.priority,
        lifetime=job.lifetime,
        keyed=bool(job.identity and job.identity.keyed_by),
        key=job.key,
    )


def _search(job: Job, now: int) -> Search | None:
    messages, identity = job.upstream.message_list, job.identity
    if not (messages and job.can_defer and (sought := messages.sought(job.call))):
        return None
    claim = identity.tag if identity and not identity.keyed_by else ""
    config = job.upstream.config
    # A caller is not told "queued" of a message that will have expired before it could go again.
    is_in_time = job.origin != "caller" or now + config.retry.verify_for < job.expires_at
    return Search(now, now + config.timeout, sought.can_be_absent and is_in_time, claim)


def _on_line(job: Job, message: Message, verdict: Verdict, now: int) -> Message:
    chosen = verdict.subject.fields
    return message if chosen is job.fields else machine.apply(message, SetLine(chosen["line"]), now)
