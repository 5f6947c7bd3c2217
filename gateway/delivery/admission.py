"""The one transaction that decides whether an attempt may start, and writes what follows from the decision."""

from operator import itemgetter

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import NEVER, SECOND
from gateway.config.model import Action
from gateway.delivery import charges, lanes, repeats, settlement
from gateway.delivery.context import Context
from gateway.delivery.job import Job, provider_key
from gateway.delivery.judgement import Judgement, judge
from gateway.delivery.message import CANCELLED, DEFERRED, REJECTED, SENDING, Message
from gateway.delivery.people import contacts, opt_outs
from gateway.delivery.repeats import Repeat
from gateway.ledger import Entry
from gateway.policy.verdict import Block, Part, strictest
from gateway.providers.base import Call
from gateway.store.base import Transaction
from gateway.wire import Response

OUTBOX_FULL = Block("outbox", Action("reject"), NEVER, "", "the outbox is full", 503)

# Where fresh traffic does not queue behind the outbox, a message comes early and waits among the callers.
_HEAD_START = SECOND
_MANY_RECIPIENTS = 1000
_SOON = SECOND
_has_value = itemgetter(1)


class Go(Struct):
    at: int
    message: Message
    call: Call
    judgement: Judgement
    rates: list[Entry]
    children: list[Message]


class Wait(Struct):
    block: Block


class Stop(Struct):
    message: Message
    block: Block
    judgement: Judgement
    children: list[Message]
    acknowledgement: Response | None = None


class Link(Struct):
    """The request shows that two addresses are one person, which must be recorded before it is counted."""

    user: str


class Lost(Struct):
    """An operator or another gateway has taken the message."""

    message: Message | None


Decision = Go | Wait | Stop | Repeat | Link | Lost


def admit(ctx: Context, job: Job, tx: Transaction) -> Decision:
    old = None
    if job.message and job.logged:
        old = ctx.journal.load(tx, job.id)
        if old is None or old.revision != job.message.revision:
            return Lost(old)
    elif job.repeat and (repeat := repeats.find(ctx, job, tx)):
        return repeat
    if job.call.known_as:
        user = contacts.tag_of(ctx.vault, job.scope, job.call.known_as)
        if contacts.may_link(tx, job.scope, user, job.tags[0], job.call.channel):
            return Link(user)

    judgement = judge(ctx, job, tx)
    block = strictest(judgement.blocks) if judgement.blocks else None
    if block and block.action.kind == "wait":
        return Wait(block)
    if (
        job.origin == "caller"
        and (block or judgement.trimmed)
        and not _fits_outbox(ctx, tx, judgement, block)
    ):
        block = OUTBOX_FULL

    message = replace(job.message) if job.message else _new_message(job, tx.now)
    if block and block.action.kind == "reject":
        if job.is_fresh and old:  # the repeat of an unknown message, which stays as it is
            return Stop(old, block, judgement, [])
        return _stop(ctx, job, tx, old, message, block, judgement, [])

    if judgement.subject.fields is not job.fields:
        message.fields = message.fields | {"line": judgement.subject.fields["line"]}
    children, call = [], job.call
    if judgement.trimmed:
        children = [_split_off(ctx, job, tx, message, part) for part in judgement.trimmed]
        call = _keep_only(job, message, judgement, children)
    if block:
        return _stop(ctx, replace(job, call=call), tx, old, message, block, judgement, children)
    return Go(tx.now, message, call, judgement, _start(ctx, job, tx, old, message, call, judgement), children)


def _new_message(job: Job, now: int) -> Message:
    call = job.call
    return Message(
        id=job.id,
        upstream=job.route.name,
        provider=job.route.upstream.provider,
        operation=call.operation,
        status=REJECTED,  # until it is given a better one
        created=now,
        credential=job.credential,
        fields=dict(filter(_has_value, job.fields.items())),
        recipients=list(call.recipients),
        tags=list(job.tags),
        send_at=call.send_at or 0,
        keyed=bool(job.keyed_by),
        key=job.key,
    )


def _start(
    ctx: Context,
    job: Job,
    tx: Transaction,
    old: Message | None,
    message: Message,
    call: Call,
    judgement: Judgement,
) -> list[Entry]:
    """Charge the message and mark it as being sent. A retry's charges move to the time of its attempt."""
    if message.held:
        charges.refund(tx, message.id, message.held)
    message.held, rates = charges.make(tx, message.id, judgement.bookings)
    message.status, message.owner, message.lanes = SENDING, ctx.instance, []
    if not message.tries:
        message.trying_since = tx.now
    if not message.in_doubt:
        message.dedupes_until = tx.now + call.dedupes_for
    if job.route.upstream.pool and call.takes_line and not call.line:
        for target in judgement.subject.targets:
            lines = target.contact.lines
            if lines.get(message.upstream) not in job.route.upstream.pool:
                lines = lines | {message.upstream: message.fields["line"]}
                contacts.save(tx, target.tag, replace(target.contact, lines=lines))
    if job.route.upstream.confirms_opt_outs and call.operation == "send":
        opt_outs.use_confirmation(tx, job.scope, judgement.subject, message.id)
    if job.logged:
        ctx.journal.save(tx, old, message)
        if old is None:
            repeats.claim(job, tx, message.id)
        else:
            lanes.move(tx, ctx.journal, old, message)
        if message.has_request and judgement.trimmed:
            ctx.journal.keep_request(tx, message, call.request)
    return rates


def _stop(
    ctx: Context,
    job: Job,
    tx: Transaction,
    old: Message | None,
    message: Message,
    block: Block,
    judgement: Judgement,
    children: list[Message],
) -> Stop:
    if block.action.kind == "reject" and job.is_fresh:
        message.policy, message.reason = block.policy, block.reason
    else:
        _hold_back(
            job, tx, message, judgement.blocks if block is not OUTBOX_FULL else [block], judgement.pooled
        )
    keep = message.status not in (REJECTED, CANCELLED)
    return Stop(
        message, block, judgement, children, settlement.conclude(ctx, job, tx, old, message, keep=keep)
    )


def _hold_back(
    job: Job, tx: Transaction, message: Message, blocks: list[Block], pooled: bool = False
) -> None:
    """Give an accepted message that cannot go its place in the outbox, or its end."""
    block = strictest(blocks)
    message.policy, message.reason = block.policy, block.reason
    if block.action.kind == "defer":
        _set_deadline(job, message, blocks, tx.now)
        message.deadline = min(message.deadline, job.expires_at)
        # A caller whose retry cannot come in time is better told now.
        is_futile = job.origin == "caller" and message.tries and message.deadline < block.until < NEVER
        if message.deadline > tx.now and not is_futile:
            if job.origin == "caller" and len(message.tags) > _MANY_RECIPIENTS:
                # Finding their lanes is left to the outbox, so that the others' send does not wait for it.
                message.due = min(tx.now + _SOON, *(each.until for each in blocks))
            else:
                lanes.choose(tx, message, blocks, trimmable=job.call.trimmable, pooled=pooled)
            if not block.action.within and block.charge and message.due - tx.now > _HEAD_START:
                message.due -= _HEAD_START
            message.status, message.due = DEFERRED, min(message.due, message.deadline)
            return
        message.reason = f"its time in the outbox ran out, and still {block.reason}"
    is_unwanted = block.cancels and not message.in_doubt and message.status is not SENDING
    message.status = (
        CANCELLED if is_unwanted else settlement.giving_up(message, expired=tx.now >= job.expires_at)
    )


def _set_deadline(job: Job, message: Message, blocks: list[Block], now: int) -> None:
    """Each policy may hold a message for its own window, counted from when it first did, or from its schedule."""
    windows = {b.policy: b.action.within for b in blocks if b.action.kind == "defer" and b.action.within}
    if windows:
        message.held_by = dict.fromkeys(windows, now) | message.held_by
        message.deadline = min(
            max(message.held_by[policy], message.send_at) + window for policy, window in windows.items()
        )
    elif message.tries:
        message.deadline = max(
            message.deadline, message.trying_since + job.route.upstream.retry.give_up_after
        )


def _fits_outbox(ctx: Context, tx: Transaction, judgement: Judgement, block: Block | None) -> bool:
    deciding = [block, *(strictest(part.blocks) for part in judgement.trimmed)]
    deferred = sum(each is not None and each.action.kind == "defer" for each in deciding)
    return not deferred or ctx.journal.outbox_has_room(tx, deferred)


def _split_off(ctx: Context, job: Job, tx: Transaction, parent: Message, part: Part) -> Message:
    """Trimmed recipients become a message of their own, which queues where its parent did."""
    child_id, addresses = ctx.ids.next(tx.now), [target.address for target in part.targets]
    child = Message(
        id=child_id,
        upstream=parent.upstream,
        provider=parent.provider,
        operation=parent.operation,
        status=DEFERRED,
        created=tx.now,
        credential=parent.credential,
        fields=parent.fields,
        recipients=addresses,
        tags=[target.tag for target in part.targets],
        send_at=parent.send_at,
        key=provider_key(child_id),
        parent=parent.id,
        deadline=parent.deadline,
        held_by=parent.held_by,
        rank=parent.rank or parent.id,
        ignore_limits=parent.ignore_limits,
    )
    _hold_back(job, tx, child, part.blocks)
    if child.status is CANCELLED:
        return settlement.rest(ctx, tx, None, child)
    request = job.route.adapter.with_recipients(job.call, set(addresses), keep_key=False)
    return settlement.rest(ctx, tx, None, child, request)


def _keep_only(job: Job, message: Message, judgement: Judgement, children: list[Message]) -> Call:
    targets, adapter = judgement.subject.targets, job.route.adapter
    message.trimmed += len(message.recipients) - len(targets)
    message.children = [*message.children, *(child.id for child in children)]
    call = adapter.read(
        adapter.with_recipients(job.call, {target.address for target in targets}, keep_key=True)
    )
    tags = {target.address: target.tag for target in targets}
    message.recipients, message.tags = list(call.recipients), [tags[address] for address in call.recipients]
    return call
