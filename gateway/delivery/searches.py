"""Delivery's part in `retry.unknown: verify`. The look-ups themselves are made by `sync/verifier.py`."""

from dataclasses import dataclass

from gateway.delivery import intake
from gateway.delivery.admission.judge import Judge
from gateway.delivery.attempts.sender import Attempted
from gateway.delivery.idempotency.claims import Claims
from gateway.delivery.ports import Caller
from gateway.delivery.progress import Progress
from gateway.delivery.settlement import Settlement, confirmation
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.machine import Find, Supersede
from gateway.message.record import Message
from gateway.providers.base import Outcome, Reply
from gateway.providers.lookups import Listed
from gateway.store.base import Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstream
from gateway.wire import Headers, Response


@dataclass(frozen=True, slots=True)
class SearchOutcomes:
    vault: Vault
    journal: Journal
    claims: Claims
    settlement: Settlement
    judge: Judge
    room: WaitingRoom

    def found(self, tx: Transaction, upstream: Upstream, message: Message, row: Listed) -> Message:
        """As if the answer had come."""
        job = intake.from_outbox(self.vault, upstream, message, self.journal.request(tx, message.id), tx.now)
        progress = Progress(job, Caller(), self.room.ticket(job.priority, job.client), message=message)
        reply = Reply(
            Outcome.SENT, provider_id=row.id, line=row.lines[0] if row.lines and not job.call.line else ""
        )
        attempted = Attempted(self.judge.judge(tx, progress), reply, Response(200, Headers()), "")
        found = machine.apply(message, Find(row.id, row.status), tx.now)
        ending = confirmation(progress, found, row.id, tx.now)
        return self.settlement.after_attempt(progress, found, attempted, ending, tx)[0] or message

    def await_retry(self, tx: Transaction, message: Message) -> Message:
        """A caller who heard nothing may send the message again itself. Then the gateway must not."""
        if self.claims.keep_open(tx, message):
            return message
        return self.journal.apply(tx, message, Supersede())
