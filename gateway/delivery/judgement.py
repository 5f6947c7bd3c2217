"""Everything that stands between a job and the provider right now. It reads the store and writes nothing."""

from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import SECOND
from gateway.config.model import Action, Deny
from gateway.delivery import charges, gate, lanes, obstacles
from gateway.delivery.charges import Booking
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.people import contacts
from gateway.ledger import Fit
from gateway.policy import verdict
from gateway.policy.demands import Demand
from gateway.policy.subject import Subject, Target
from gateway.policy.verdict import Block, Part
from gateway.store.base import Transaction

# A message from the outbox waits a little longer than callers do, so that it always gets a place among them.
OUTBOX_PATIENCE = 2 * SECOND


class Judgement(Struct, gc=False):
    subject: Subject  # with the line that was chosen and the recipients that were kept
    bookings: list[Booking]
    blocks: list[Block]
    unenforced: list[str]
    shadowed: list[Block]  # what shadow policies would have done
    trimmed: list[Part] = []
    pooled: bool = False  # any line of the pool would do


def judge(ctx: Context, job: Job, tx: Transaction) -> Judgement:
    call, route = job.call, job.route
    state = gate.load(tx, route.name)
    subject = Subject(job.fields, _targets(job, tx), job.audience, call.weight, call.send_at, job.subscribers)
    if named := route.rulebook.named_people:
        tags = [contacts.tag_of(ctx.vault, job.scope, address) for address in named]
        subject.people = {target.address: target.person for target in contacts.targets(tx, list(named), tags)}

    if call.takes_line and not call.line:
        judgement = _choose_line(ctx, job, tx, state, subject)
    else:
        judgement = _assess(ctx, job, tx, state, subject)

    # What the provider may already hold under this key must be repeated as it was.
    if judgement.blocks and call.trimmable and not (job.message and job.message.in_doubt):
        kept, trimmed = verdict.divide(subject.targets, judgement.blocks)
        if trimmed:
            judgement = _assess_rest(ctx, job, tx, state, judgement, kept)
            judgement.trimmed = trimmed
    return judgement


def wait_limit(ctx: Context, job: Job, action: Action) -> int:
    """Until when the job may be held in this process."""
    if job.origin == "gateway":
        return 0
    if job.origin == "outbox":
        patience = action.within + OUTBOX_PATIENCE
    else:
        patience = job.route.upstream.retry.hold if job.is_retry else action.within
    return min(job.arrived + patience, ctx.room.closes_at, job.expires_at)


def _targets(job: Job, tx: Transaction) -> list[Target]:
    call = job.call
    targets = contacts.targets(tx, call.recipients, job.tags)
    if call.users or call.copies != 1:
        presumed = job.route.upstream.subscriptions_per_user
        users = set(call.users)
        for target in targets:
            if target.address in users:
                devices = target.contact.devices
                known = devices.get(call.channel) if call.channel else max(devices.values(), default=0)
                target.deliveries = known or presumed
            target.deliveries *= call.copies
    return targets


def _choose_line(ctx: Context, job: Job, tx: Transaction, state: gate.Gate, subject: Subject) -> Judgement:
    def on(line: str, pooled: bool = False) -> Judgement:
        return _assess(ctx, job, tx, state, replace(subject, fields=subject.fields | {"line": line}), pooled)

    pool = job.route.upstream.pool
    for target in subject.targets:
        if (own := target.contact.lines.get(job.route.name)) and (own in pool or not pool):
            return on(own)
    if not pool:
        return on(state.line)

    turn = next(job.route.pool_turns) % len(pool)
    first = on(pool[turn], pooled=True)
    if not first.blocks:
        return first
    others = [on(line, pooled=True) for line in (*pool[turn + 1 :], *pool[:turn])]
    return min(first, *others, key=lambda each: max(map(verdict.severity, each.blocks), default=(-1,)))


def _assess(
    ctx: Context,
    job: Job,
    tx: Transaction,
    state: gate.Gate,
    subject: Subject,
    pooled: bool = False,
    *,
    shared_only: bool = False,
) -> Judgement:
    demands, unenforced = job.route.rulebook.demands(subject, tx.now)
    message = job.message
    if message and message.ignore_limits:
        demands = [d for d in demands if d.policy.from_plan or isinstance(d.policy.rule, Deny)]

    judgement = Judgement(subject, [], [], unenforced, [], pooled=pooled)
    blocks = judgement.blocks
    for demand in demands:
        if shared_only and demand.by:
            if demand.charge:
                judgement.bookings.append(Booking(demand, demand.charge, demand.charge, Fit({})))
            continue
        full, asked = demand.closed, demand.keys
        if demand.charge:
            booking = charges.measure(tx, demand, demand.charge, message.held if message else [])
            judgement.bookings.append(booking)
            full, asked = booking.fit.full, booking.asked.keys if booking.asked.cost else []
        if demand.policy.shadow:
            judgement.shadowed += demand.blocks(full) if full else ()
            continue
        if full:
            blocks += demand.blocks(full)
        if ctx.room.queues:
            blocks += _behind_callers(ctx, job, demand, asked, tx.now)
        if demand.defers and not (subject.send_at or 0) > tx.now:
            blocks += _behind_outbox(job, tx, demand, asked, pooled)

    blocks += obstacles.of_recipients(ctx, job, tx, subject)
    blocks += obstacles.of_upstream(ctx, job, state, demands, tx.now)
    for block in blocks:
        block.action = _action(ctx, job, block)
    return judgement


def _assess_rest(
    ctx: Context, job: Job, tx: Transaction, state: gate.Gate, whole: Judgement, kept: list[Target]
) -> Judgement:
    """After a trim, shared limits are asked for less. Recipients who had room of their own still have it."""
    blocked = {target.tag for block in whole.blocks for target in block.targets}
    had_room = blocked.isdisjoint([target.tag for target in kept])
    rest = _assess(ctx, job, tx, state, replace(whole.subject, targets=kept), shared_only=had_room)
    rest.shadowed = whole.shadowed
    return rest


def _behind_callers(ctx: Context, job: Job, demand: Demand, asked: list[str], now: int) -> Iterator[Block]:
    if (charge := demand.charge) is None:
        return
    for key in ctx.room.queues.keys() & asked:
        queue = ctx.room.queues[key]
        if queue.has_earlier(job.ticket):
            # No sooner than this: whole windows will go to those ahead.
            ahead = 0 if job.ticket.key or job.is_retry else queue.weight
            until = max(now + 1, queue.opens_at) + ahead // max(charge.max, 1) * charge.window
            yield from (replace(block, behind="callers") for block in demand.blocks({key: until}))


def _behind_outbox(
    job: Job, tx: Transaction, demand: Demand, asked: list[str], pooled: bool
) -> Iterator[Block]:
    place, name = job.message.place if job.message else job.id, demand.policy.name
    is_shared = demand.by is None
    order = lanes.order_key(name, demand.targets[0].tag) if is_shared and len(demand.targets) == 1 else None
    pool = lanes.pool_key(name) if is_shared and pooled and asked else None
    taken = lanes.taken(tx, [*asked, *filter(None, (order, pool))], place)
    for block in demand.blocks(dict.fromkeys(taken, tx.now)) if taken else ():
        targets = demand.targets if block.key == order else block.targets
        yield replace(block, until=tx.now + obstacles.LOOK_AGAIN, behind="outbox", targets=targets)


def _action(ctx: Context, job: Job, block: Block) -> Action:
    """What the block's action comes to for this job. A message already accepted is not refused, but kept."""
    action, message = block.action, job.message
    is_accepted = job.can_keep and not job.is_fresh
    if action.kind in ("defer", "drop"):
        return action if job.can_keep and not (job.is_fresh and message) else Action("reject")
    if action.kind == "reject":
        hopeless = block.status == 403 or (block.charge is not None and block.charge.cost > block.charge.max)
        retried_by_hand = message is not None and not message.held_by and not message.tries
        if job.is_fresh or hopeless or retried_by_hand:
            return action
    if block.until <= wait_limit(ctx, job, action):
        return Action("wait", action.within)
    return Action("defer") if is_accepted else Action("reject")
