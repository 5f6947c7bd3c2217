"""Recording where a job's message has come to rest, with everything that follows from it."""

from gateway.delivery import pools
from gateway.delivery.attempts.sender import Attempted
from gateway.delivery.idempotency.claims import Claims
from gateway.delivery.progress import Progress
from gateway.journal import ramps
from gateway.journal.messages import Journal, make_findable
from gateway.message import machine
from gateway.message.machine import Acknowledge, BackOff, Confirm, GiveUp
from gateway.message.record import DEFERRED, FAILED, NOT_SENT, UNDELIVERABLE, UNKNOWN, Message
from gateway.people import contacts
from gateway.store.base import Transaction
from gateway.wire import Request, Response

Ending = Confirm | BackOff | GiveUp


class Settlement:
    def __init__(self, journal: Journal, claims: Claims) -> None:
        self._journal = journal
        self._claims = claims

    def after_attempt(
        self, progress: Progress, message: Message, attempted: Attempted, ending: Ending, tx: Transaction
    ) -> tuple[Message | None, Response | None]:
        """The message, unless it has been lost to somebody else; and the gateway's own answer, if it makes one."""
        job, reply = progress.job, attempted.reply
        stored = self._journal.load(tx, message.id) if job.is_logged else message
        if stored is None or stored.revision != message.revision:
            # Taken for dead. Only proof that it was sent is worth more than what the new owner has written.
            if not isinstance(ending, Confirm) or stored is None or stored.status not in (UNKNOWN, DEFERRED):
                return None, None
            if stored.search and self._journal.find(tx, stored.upstream, ending.provider_id):
                return (
                    None,
                    None,
                )  # an identical message has been given this id, and this one stands in for it
            message = stored
        if isinstance(ending, Confirm):
            if (job.call.takes_line or job.call.follows) and reply.line not in (
                "",
                message.fields.get("line"),
            ):
                message = pools.learn(tx, job, message, attempted.verdict, reply.line)
            is_told = job.origin == "caller" and not progress.caller.is_gone
            message = self._journal.save(tx, stored, machine.apply(message, ending, tx.now), None, is_told)
            # Without this, another client could view it, a receipt miss it, or a search take it for another.
            is_wanted = job.client or job.upstream.config.webhook or job.upstream.message_list
            if ending.is_refundable or (ending.provider_id and is_wanted):
                make_findable(tx, message, message.provider_id)
                if message.client:
                    self._journal.remember_client(tx, message)
                for other in reply.other_ids:
                    make_findable(tx, message, other)
            if message.public_id:
                make_findable(tx, message, message.public_id)
            if job.upstream.tracks_conversations and message.operation == "send":
                contacts.note_sent(tx, message.tags, message.upstream, message.fields.get("line", ""))
            if job.upstream.rulebook.has_ramps:
                ramps.note_sent(tx, attempted.verdict.checks)
            if progress.claimant:
                self._claims.settle(tx, progress.claimant, message, attempted.response)
            return message, None

        if message.watches and attempted.is_refusal and not message.in_doubt:
            self._journal.failure_rates.count(tx, message, failed=True)
        if (
            isinstance(ending, BackOff)
            and job.origin == "caller"
            and not self._journal.outbox_has_room(tx, message.upstream, job.client)
        ):
            ending = GiveUp(message.policy, message.reason)
        # A request that the provider has turned down for good is of no use to an operator's retry.
        request = job.call.request if reply.retriable or reply.limited or message.in_doubt else None
        return self.unsent(tx, progress, stored, machine.apply(message, ending, tx.now), request)

    def unsent(
        self,
        tx: Transaction,
        progress: Progress,
        stored: Message | None,
        message: Message,
        request: Request | None,
    ) -> tuple[Message, Response | None]:
        job, status, adapter = progress.job, message.status, progress.job.upstream.adapter
        if not job.is_logged:
            if status in NOT_SENT and progress.message:
                self._journal.refund(tx, progress.message)
            return message, None

        answer, acknowledgement = progress.attempted.response if progress.attempted else None, None
        # A caller whose message expired between attempts is better served by the provider's own error.
        is_kept = status is DEFERRED or (status is UNDELIVERABLE and not answer) or message.will_be_settled
        if job.origin == "caller" and is_kept:
            message = machine.apply(message, Acknowledge(adapter.public_id(job.call, message.id)), tx.now)
            answer = acknowledgement = adapter.accepted(job.call, message.public_id, tx.now)
        is_stored = stored is not None and stored.has_request and stored.tags == message.tags
        # To an SDK, the gateway's acknowledgement reads as "queued", whatever has become of the message.
        is_told = job.origin == "caller" and not (progress.caller.is_gone or acknowledgement)
        message = self._journal.save(
            tx, stored, message, request if job.can_defer and not is_stored else None, is_told
        )
        if message.public_id:
            make_findable(tx, message, message.public_id)
        if status is FAILED and job.upstream.config.pool:
            pools.free_if_unused(tx, message)
        if progress.claimant:
            # A caller who is given an error may well send it all again. "Nobody to send to" is about this part alone.
            if status is FAILED and not (answer and answer.status < 300):
                self._journal.cancel_children(tx, message, status)
            self._claims.settle(tx, progress.claimant, message, answer)
        return message, acknowledgement


def confirmation(progress: Progress, message: Message, provider_id: str, now: int) -> Confirm:
    """It stays findable by the provider's id only if a cancel, a later call or a recount could come for it."""
    job = progress.job
    may_be_named = (
        job.call.can_be_followed or message.send_at > now or message.children or job.upstream.config.api_key
    )
    return Confirm(provider_id, bool(provider_id and may_be_named))
