"""Admissions that were sent to the store, which then fell silent. They may have been written, or may yet be."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from gateway.clock import MINUTE
from gateway.delivery import answers, settlement
from gateway.delivery.admission import Go, Stop
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.message import DEFERRED, FAILED, SENDING, UNKNOWN, Message, Status
from gateway.delivery.ports import Result
from gateway.store.base import StoreUnavailable, Transaction

_PATIENCE = 5 * MINUTE
_SECONDS_BETWEEN_TRIES = 0.2


def admission(ctx: Context, job: Job, decision: object) -> Result | None:
    """The caller's answer, unless it is still true that nothing will be sent."""
    if not (job.logged and isinstance(decision, Go | Stop)):
        return None
    message = decision.message
    if any(each.status is DEFERRED for each in (message, *decision.children)):
        reason = "the store failed while queueing this message, so it may yet be sent; see the delivery log"
        return answers.about(message, answers.error(job.route.adapter, 503, reason), UNKNOWN)

    is_refused = job.message is None and ctx.config.store.on_failure == "reject"
    is_from_outbox = job.message is not None and job.message.status is DEFERRED
    if isinstance(decision, Go) and (is_refused or is_from_outbox):
        ctx.spawn(_take_back(ctx, message, DEFERRED if is_from_outbox else FAILED))
    return None


async def _take_back(ctx: Context, admitted: Message, status: Status) -> None:
    """Only this gateway knows that no attempt followed. To any other, the message would be unknown."""
    give_up_at = ctx.clock.now() + _PATIENCE
    while ctx.clock.now() < give_up_at:
        await asyncio.sleep(_SECONDS_BETWEEN_TRIES)
        with suppress(StoreUnavailable):
            await ctx.store.transact(partial(_undo, ctx, admitted, status))
            return


def _undo(ctx: Context, admitted: Message, status: Status, tx: Transaction) -> None:
    old = ctx.journal.load(tx, admitted.id)
    if old and (old.status, old.owner, old.revision) == (SENDING, ctx.instance, admitted.revision):
        message = replace(old, status=status, due=tx.now, reason="the store failed before its attempt")
        if not message.in_doubt:
            settlement.refund(ctx, tx, message)
        settlement.rest(ctx, tx, old, message)
