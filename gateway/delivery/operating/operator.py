"""What an operator can do to a message or an upstream."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from gateway.clock import DAY, SECOND
from gateway.delivery import gate, lanes, obstacles, settlement
from gateway.delivery.context import Context
from gateway.delivery.message import (
    CANCELLED,
    DEFERRED,
    FAILED,
    SENT,
    UNDELIVERABLE,
    UNKNOWN,
    Message,
)
from gateway.store.base import StoreUnavailable, Transaction

_RETRIABLE = (UNDELIVERABLE, FAILED, UNKNOWN, DEFERRED)
_CANCELLABLE = (DEFERRED, UNDELIVERABLE)
_LOOK_EVERY = 25
_TIME_TO_LEAVE = DAY  # for a manual retry that is only paced, not deferred by a policy


class NoSuchMessage(Exception):
    pass


class NotAllowed(Exception):
    """The message is not in a state for that. The text says why."""


def actions(message: Message) -> list[str]:
    """What can be done to it as it stands."""
    allowed = {
        "retry": message.status in _RETRIABLE and message.has_request,
        "cancel": message.status in _CANCELLABLE,
        "settle": message.status is UNKNOWN,
    }
    return [action for action, is_allowed in allowed.items() if is_allowed]


async def retry(ctx: Context, message_id: str, *, ignore_limits: bool) -> Message:
    """Have the message judged as if it had just arrived. Retrying an unknown one accepts the risk of a duplicate."""

    def requeue(tx: Transaction) -> Message:
        old = _load(ctx, tx, message_id)
        if old.status not in _RETRIABLE:
            raise NotAllowed(f"a message that is {old.status} cannot be retried")
        if not old.has_request:
            raise NotAllowed("its request is not stored; have the caller send it again")
        if old.status is not DEFERRED and not ctx.journal.outbox_has_room(tx):
            raise NotAllowed("the outbox is full")
        how = "retried by an operator" + (", ignoring limits" if ignore_limits else "")
        message = replace(
            old, status=DEFERRED, reason=how, ignore_limits=ignore_limits, tries=0, not_before=0
        )
        message.due = tx.now
        if ignore_limits or old.status is not DEFERRED:
            message.policy, message.held_by, message.lanes, message.own_lanes = "", {}, [], []
            message.deadline, message.rank = tx.now + _TIME_TO_LEAVE, ctx.ids.next(tx.now)
        if (message.status, message.policy) == (old.status, old.policy):  # or else `rest` notes it
            message.timeline = message.with_step(tx.now, message.status, how)
        return settlement.rest(ctx, tx, old, message)

    return await ctx.store.transact(requeue)


async def once_judged(ctx: Context, retried: list[Message], patience: int) -> list[Message]:
    """Each message as it is after the outbox has dealt with its retry, or when patience runs out."""
    latest = {message.id: message for message in retried}
    awaited = {message.id: message.revision for message in retried}
    with suppress(TimeoutError, StoreUnavailable):  # the retries are stored, whatever happens here
        async with asyncio.timeout(patience / SECOND):
            while awaited:
                await asyncio.sleep(_LOOK_EVERY / SECOND)
                found = await ctx.store.transact(partial(ctx.journal.load_many, ids=list(awaited)))
                latest |= {message.id: message for message in found}
                awaited = {m.id: awaited[m.id] for m in found if m.owner or m.revision == awaited[m.id]}
    return list(latest.values())


async def cancel(ctx: Context, message_id: str, reason: str = "cancelled by an operator") -> Message:
    def stop(tx: Transaction) -> Message:
        old = _load(ctx, tx, message_id)
        if old.status not in _CANCELLABLE:
            raise NotAllowed(f"a message that is {old.status} cannot be cancelled")
        status = UNKNOWN if old.in_doubt else CANCELLED
        message = settlement.rest(ctx, tx, old, replace(old, status=status, reason=reason))
        settlement.cancel_children(ctx, tx, message)
        return message

    ctx.observer.settled(message := await ctx.store.transact(stop))
    return message


async def settle(ctx: Context, message_id: str, *, sent: bool) -> Message:
    """Record what an operator found out about an unknown message. One that was not sent is refunded."""

    def resolve(tx: Transaction) -> Message:
        old = _load(ctx, tx, message_id)
        if old.status is not UNKNOWN:
            raise NotAllowed(f"only an unknown message can be settled, and this one is {old.status}")
        status = SENT if sent else FAILED
        message = replace(old, status=status, in_doubt=False, reason="settled by an operator")
        message.timeline = message.with_step(tx.now, "settled", "by an operator")
        return settlement.rest(ctx, tx, old, message)

    ctx.observer.settled(message := await ctx.store.transact(resolve))
    return message


async def set_paused(ctx: Context, upstream: str, paused: bool) -> None:
    def switch(tx: Transaction) -> None:
        gate.save(tx, upstream, replace(gate.load(tx, upstream), paused=paused))
        if not paused:
            lanes.wake_heads(tx, ctx.journal, [obstacles.key_of(upstream, "paused")])

    await ctx.store.transact(switch)
    ctx.room.nudge_all()


def _load(ctx: Context, tx: Transaction, message_id: str) -> Message:
    if (message := ctx.journal.load(tx, message_id)) is None:
        raise NoSuchMessage
    return message
