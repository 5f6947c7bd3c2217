"""Recording where a message has come to rest, with everything that follows from it."""

from msgspec.structs import replace

from gateway import keys
from gateway.clock import SECOND
from gateway.delivery import charges, lanes, repeats
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.message import (
    CANCELLED,
    DEFERRED,
    FAILED,
    REJECTED,
    SENDING,
    SENT,
    UNDELIVERABLE,
    UNKNOWN,
    Message,
    Status,
)
from gateway.delivery.people import contacts
from gateway.store.base import Transaction
from gateway.wire import Request, Response

_NOT_SENT = (FAILED, UNDELIVERABLE, REJECTED, CANCELLED)
_SLOW = 5 * SECOND


def giving_up(message: Message, *, expired: bool = False) -> Status:
    if message.in_doubt:
        return UNKNOWN
    return FAILED if (message.tries or message.status is SENDING) and not expired else UNDELIVERABLE


def rest(
    ctx: Context, tx: Transaction, old: Message | None, message: Message, request: Request | None = None
) -> Message:
    """Save the caller's copy of a message that nobody is working on any more, with its request if one is given."""
    message.owner = ""
    if old is None or old.status is not message.status or old.policy != message.policy:
        detail = "" if message.status is SENT else message.reason
        message.timeline = message.with_step(
            tx.now, message.status, f"{message.policy}: {detail}" if detail and message.policy else detail
        )
    if message.status is not DEFERRED:
        message.lanes, message.own_lanes = [], []
    if message.status in _NOT_SENT:
        refund(ctx, tx, message)
    if request:
        message.has_request = True
    ctx.journal.save(tx, old, message)
    lanes.move(tx, ctx.journal, old, message)
    if request:
        ctx.journal.keep_request(tx, message, request)
    return message


def refund(ctx: Context, tx: Transaction, message: Message) -> None:
    if message.held:
        charges.refund(tx, message.id, message.held)
        lanes.wake_heads(tx, ctx.journal, [key for held in message.held for key in held.entry.keys])
        message.held = []


def cancel_children(ctx: Context, tx: Transaction, parent: Message) -> None:
    for child in ctx.journal.load_many(tx, parent.children):
        if child.status in (DEFERRED, UNDELIVERABLE) and not child.in_doubt:
            reason = f"the message it was trimmed from ended {parent.status}"
            rest(ctx, tx, child, replace(child, status=CANCELLED, reason=reason))
        cancel_children(ctx, tx, child)


def conclude(
    ctx: Context, job: Job, tx: Transaction, old: Message | None, message: Message, *, keep: bool
) -> Response | None:
    """Rest a job's message, and remember its answer for repeats. Returns the gateway's own, if it makes one."""
    call, adapter, status = job.call, job.route.adapter, message.status
    if not job.logged:
        if status in _NOT_SENT:
            refund(ctx, tx, message)
        return None

    acknowledgement = None
    if (status is DEFERRED or (status is UNDELIVERABLE and not job.answer)) and job.origin == "caller":
        message.public_id = adapter.public_id(call, message.id)
        acknowledgement = adapter.accepted(call, message.public_id, tx.now)
    is_findable = status is SENT and _is_worth_finding(job, message, tx.now)
    if status is SENT:
        _note_conversation(job, tx, message)
        if not is_findable:
            message.held = []
    elif status is FAILED and job.route.upstream.pool:
        _free_unused_line(job, tx, message)

    is_stale = old is None or not old.has_request or old.tags != message.tags
    rest(ctx, tx, old, message, call.request if keep and job.can_keep and is_stale else None)
    if is_findable:
        tx.put(keys.reference(message.upstream, message.provider_id), message.id.encode(), message.expires)
    if message.public_id:
        tx.put(keys.reference(message.upstream, message.public_id), message.id.encode(), message.expires)
    if job.origin == "caller":
        # A caller who is given an error may well send it all again. "Nobody to send to" is about this part alone.
        if status is FAILED and not (job.answer and job.answer.status < 300):
            cancel_children(ctx, tx, message)
        _remember(ctx, job, tx, old, message, acknowledgement or job.answer)
    return acknowledgement


def _remember(
    ctx: Context, job: Job, tx: Transaction, old: Message | None, message: Message, answer: Response | None
) -> None:
    if message.status is REJECTED:
        repeats.release(job, tx)
        return
    is_wanted = repeats.may_come(job) if message.status is SENT else message.status not in (FAILED, UNKNOWN)
    if answer and is_wanted:
        repeats.keep_answer(ctx, job, tx, answer)
    # The time to retry in runs from the answer, which may have come long after the request.
    is_late = message.status is UNKNOWN or tx.now - job.arrived > _SLOW
    if old is None or (is_late and not job.keyed_by):
        repeats.claim(job, tx, message.id)


def _is_worth_finding(job: Job, message: Message, now: int) -> bool:
    """Whether a cancel or a reconciliation could come for it under the provider's id."""
    return bool(
        message.provider_id
        and (
            job.call.can_be_followed
            or message.send_at > now
            or message.children
            or job.route.upstream.api_key
        )
    )


def _note_conversation(job: Job, tx: Transaction, message: Message) -> None:
    if not job.route.tracks_conversations or message.operation != "send":
        return
    line, upstream = message.fields.get("line", ""), message.upstream
    for target in contacts.targets(tx, message.recipients, message.tags):
        contact = target.contact
        lines = {upstream: line} | contact.lines if line else contact.lines
        contacts.save(
            tx, target.tag, replace(contact, told=contact.told | {line or upstream: tx.now}, lines=lines)
        )


def _free_unused_line(job: Job, tx: Transaction, message: Message) -> None:
    """A contact who never heard from the line they were given may be given another."""
    line = message.fields.get("line", "")
    for target in contacts.targets(tx, message.recipients, message.tags):
        contact = target.contact
        if contact.lines.get(message.upstream) == line and line not in contact.told | contact.heard:
            lines = {name: own for name, own in contact.lines.items() if name != message.upstream}
            contacts.save(tx, target.tag, replace(contact, lines=lines))
