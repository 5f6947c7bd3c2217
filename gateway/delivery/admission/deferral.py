"""An accepted message that cannot go now: its place in the outbox, or its end."""

from msgspec.structs import replace

from gateway.clock import NEVER, SECOND
from gateway.delivery.admission.outbox_room import Backlog
from gateway.delivery.job import Job
from gateway.delivery.outbox import queues
from gateway.message import machine
from gateway.message.machine import Cancel, Defer, GiveUp, SetCost
from gateway.message.record import SENDING, Message, Place
from gateway.policy.blocks import Block, strictest
from gateway.store.base import Transaction

# Where fresh traffic does not queue behind the outbox, a message comes early and waits among the callers.
_HEAD_START = SECOND
_MANY_RECIPIENTS = 1000
_SOON = SECOND


def put_off(
    tx: Transaction,
    job: Job,
    message: Message,
    blocks: list[Block],
    backlog: Backlog | None,
    *,
    pooled: bool = False,
) -> Message:
    block, now = strictest(blocks), tx.now
    reason = block.reason
    if block.cost != message.cost:
        message = machine.apply(message, SetCost(block.cost), now)
    if block.action.kind == "defer":
        deadline, deferred_by = _deadline(job, message, blocks, now)
        # A caller whose retry cannot come in time is better told now.
        is_futile = job.origin == "caller" and message.round_attempts and deadline < block.until < NEVER
        if deadline > now and not is_futile:
            place = _place(tx, job, message, blocks, pooled)
            if not block.action.within and block.charge and place.due - now > _HEAD_START:
                place = replace(place, due=place.due - _HEAD_START)
            return machine.apply(
                message,
                Defer(block.policy, reason, place, deadline, deferred_by, backlog.key if backlog else ""),
                now,
            )
        reason = f"its time in the outbox ran out, and still {reason}"
    if block.cancels and not message.in_doubt and message.status is not SENDING:
        return machine.apply(message, Cancel(block.policy, reason), now)
    return machine.apply(message, GiveUp(block.policy, reason, has_expired=now >= job.expires_at), now)


def _deadline(job: Job, message: Message, blocks: list[Block], now: int) -> tuple[int, dict[str, int]]:
    """Each policy may defer a message for its own window, counted from when it first did, or from its schedule."""
    deadline, since = message.deadline, message.deferred_by
    if windows := {b.policy: b.action.within for b in blocks if b.action.kind == "defer" and b.action.within}:
        since = dict.fromkeys(windows, now) | since
        deadline = min(max(since[policy], message.send_at) + window for policy, window in windows.items())
    elif message.round_attempts:
        deadline = max(deadline, message.round_began + job.upstream.config.retry.give_up_after)
    return min(deadline, job.expires_at), since


def _place(tx: Transaction, job: Job, message: Message, blocks: list[Block], pooled: bool) -> Place:
    if job.origin == "caller" and len(message.tags) > _MANY_RECIPIENTS:
        # Finding their queues is left to the outbox, so that the others' send does not wait for it.
        return Place(min(tx.now + _SOON, *(each.until for each in blocks)))
    return queues.place(tx, job, message, blocks, pooled=pooled)
