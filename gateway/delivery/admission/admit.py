"""The one transaction that decides whether an attempt may start, and writes all that follows from the decision."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from operator import itemgetter

from msgspec import Struct

from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery import pools
from gateway.delivery.admission import deferral, trimming
from gateway.delivery.admission.judge import Judge, Turns
from gateway.delivery.attempts.sender import Admitted
from gateway.delivery.idempotency.claims import Claims, Repeat
from gateway.delivery.job import Job
from gateway.delivery.progress import Progress
from gateway.delivery.settlement import Settlement
from gateway.journal import charges
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.ids import Ids
from gateway.message.machine import Admit, Reject, SetLine
from gateway.message.record import CANCELLED, Message
from gateway.people import contacts, opt_outs
from gateway.policy.blocks import Block, strictest
from gateway.policy.checks import Verdict
from gateway.store.base import Transaction
from gateway.store.vault import Vault
from gateway.wire import Response

OUTBOX_FULL = Block("outbox", Action("reject"), NEVER, "", "the outbox is full", 503)

_has_value = itemgetter(1)


class Wait(Struct):
    block: Block


class Stopped(Struct):
    """Refused, deferred or given up."""

    message: Message
    block: Block
    verdict: Verdict
    children: list[Message]
    acknowledgement: Response | None = None


class Link(Struct):
    """The request shows that two addresses are one person, which must be recorded before it is counted."""

    user: str


class Lost(Struct):
    """An operator or another gateway has taken the message."""

    message: Message | None


class Abandoned(Struct):
    """Its caller hung up before it had a message."""


Decision = Admitted | Wait | Stopped | Repeat | Link | Lost | Abandoned


@dataclass(frozen=True, slots=True)
class Admission:
    judge: Judge
    claims: Claims
    journal: Journal
    settlement: Settlement
    vault: Vault
    ids: Ids
    owner: str  # this gateway's name
    _turns: Turns = field(default_factory=lambda: defaultdict(count))

    def decide(self, progress: Progress, tx: Transaction) -> Decision:
        job, message, claimant, stored = progress.job, progress.message, progress.claimant, None
        if message is None:
            if claimant and (repeat := self.claims.look_up(tx, claimant)):
                return repeat
            if progress.caller.is_gone:
                if claimant:
                    self.claims.release(tx, claimant)
                return Abandoned()
            message = _new_message(job, tx.now)
        elif job.is_logged:
            stored = self.journal.load(tx, message.id)
            if stored is None or stored.revision != message.revision:
                return Lost(stored)
        if job.call.known_as:
            user = contacts.tag_of(self.vault, job.scope, job.call.known_as)
            if contacts.may_link(tx, job.scope, user, job.tags[0], job.call.channel):
                return Link(user)

        verdict = self.judge.judge(tx, progress, self._turns)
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
        refunds, rates = charges.make(tx, message.id, verdict.checks)
        message = machine.apply(message, Admit(self.owner, refunds, job.call.dedupes_for), tx.now)
        if config.pool and job.call.takes_line and not job.call.line:
            pools.assign(tx, config, verdict.subject)
        if config.confirms_opt_outs and job.call.operation == "send":
            opt_outs.use_confirmation(tx, job.scope, verdict.subject, message.id)
        if job.is_logged:
            message = self.journal.save(
                tx, stored, message, job.call.request if children and message.has_request else None
            )
            if stored is None and progress.claimant:
                self.claims.make(tx, progress.claimant, message.id)
        return Admitted(tx.now, job, message, verdict, rates, children)

    def _hold_back(
        self, tx: Transaction, progress: Progress, stored: Message | None, message: Message, verdict: Verdict
    ) -> Decision:
        """All of it, or some of its recipients."""
        job, blocks, children = progress.job, verdict.blocks, list[Message]()
        block = strictest(blocks) if blocks else None
        if block and block.action.kind == "wait":
            return Wait(block)
        if job.origin == "caller" and not fits_outbox(tx, self.journal, verdict):
            block, blocks = OUTBOX_FULL, [OUTBOX_FULL]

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
                machine.apply(message, Reject(block.policy, block.reason), tx.now), block, verdict, []
            )
        message = deferral.put_off(tx, job, message, blocks, pooled=verdict.pooled)
        request = None if message.status is CANCELLED else job.call.request
        message, acknowledgement = self.settlement.unsent(tx, progress, stored, message, request)
        return Stopped(message, block, verdict, children, acknowledgement)


def fits_outbox(tx: Transaction, journal: Journal, verdict: Verdict) -> bool:
    parts = filter(None, [verdict.blocks, *(part.blocks for part in verdict.trimmed)])
    deferred = sum(strictest(blocks).action.kind == "defer" for blocks in parts)
    return not deferred or journal.outbox_has_room(tx, deferred)


def _new_message(job: Job, now: int) -> Message:
    call = job.call
    return Message(
        id=job.id,
        upstream=job.upstream.name,
        provider=job.upstream.config.provider,
        operation=call.operation,
        created=now,
        credential=job.credential,
        fields=dict(filter(_has_value, job.fields.items())),
        recipients=list(call.recipients),
        tags=list(job.tags),
        send_at=call.send_at or 0,
        keyed=bool(job.identity and job.identity.keyed_by),
        key=job.key,
    )


def _on_line(job: Job, message: Message, verdict: Verdict, now: int) -> Message:
    chosen = verdict.subject.fields
    return message if chosen is job.fields else machine.apply(message, SetLine(chosen["line"]), now)
