"""Admissions that were sent to the store, which then fell silent. They may have been written, or may yet be."""

from dataclasses import dataclass
from functools import partial

from gateway.delivery import answers
from gateway.delivery.admission.admit import Stopped
from gateway.delivery.attempts.sender import Admitted
from gateway.delivery.ports import Result
from gateway.delivery.progress import Progress
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.machine import BackOff, GiveUp, Recharge
from gateway.message.record import DEFERRED, SENDING, UNKNOWN, Message
from gateway.store.base import Store, Transaction
from gateway.tasks import Tasks
from gateway.upstreams import Upstreams

_BETWEEN_TRIES = 200
_REASON = "the store failed before its attempt"


@dataclass(frozen=True, slots=True)
class Outage:
    store: Store
    journal: Journal
    upstreams: Upstreams
    tasks: Tasks

    def admission_unconfirmed(self, progress: Progress, decision: object) -> Result | None:
        """The caller's answer, unless it is still true that nothing will be sent."""
        job, before = progress.job, progress.message
        if not (job.is_logged and isinstance(decision, Admitted | Stopped)):
            return None
        if any(each.status is DEFERRED for each in (decision.message, *decision.children)):
            reason = (
                "the store failed while queueing this message, so it may yet be sent; see the delivery log"
            )
            return answers.about(job, decision.message, answers.error(job, 503, reason), UNKNOWN)

        is_refused = before is None and self.upstreams.config.store.on_failure == "reject"
        was_deferred = before is not None and before.status is DEFERRED
        if isinstance(decision, Admitted) and (is_refused or was_deferred):
            take_back = partial(self._take_back, decision.message, was_deferred)
            self.tasks.persist(lambda: self.store.transact(take_back), _BETWEEN_TRIES)
            if is_refused and decision.message.search:  # if it is taken over first, it is found missing
                reason = "the store failed, and this message may yet be sent; see the delivery log"
                return answers.about(job, decision.message, answers.error(job, 503, reason), UNKNOWN)
        return None

    def _take_back(self, admitted: Message, was_deferred: bool, tx: Transaction) -> None:
        """Only this gateway knows that no attempt followed. To any other, the message would be unknown."""
        stored = self.journal.load(tx, admitted.id)
        if not stored or (stored.status, stored.owner, stored.revision) != (
            SENDING,
            admitted.owner,
            admitted.revision,
        ):
            return
        message = stored
        if was_deferred and not stored.in_doubt:
            self.journal.refund(tx, stored)
            message = machine.apply(stored, Recharge([]), tx.now)
        ending = BackOff(_REASON, tx.now, stored.deadline) if was_deferred else GiveUp(stored.policy, _REASON)
        self.journal.save(tx, stored, machine.apply(message, ending, tx.now))
