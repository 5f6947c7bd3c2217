"""View and cancel calls about a message that the gateway has a part in."""

from contextlib import suppress

from msgspec.structs import replace

from gateway.delivery import answers, settlement
from gateway.delivery import job as jobs
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.message import CANCELLED, SENT, Message
from gateway.delivery.operating import operator
from gateway.delivery.people import contacts
from gateway.delivery.ports import Result
from gateway.providers.base import Unsent
from gateway.store.base import Transaction


async def resolve(ctx: Context, job: Job) -> Result | None:
    """Answer for a message the provider never got; point the job at the provider's id for one it did."""
    call, adapter = job.call, job.route.adapter
    message = await ctx.store.transact(lambda tx: ctx.journal.find(tx, job.route.name, call.reference))
    if message is None or message.credential != job.credential:
        return None
    is_own_id = message.public_id.lower() == call.reference.lower()
    if message.provider_id or not is_own_id:
        if is_own_id:
            job.call = adapter.read(adapter.with_reference(call, message.provider_id))
        if call.follows:
            job.call = jobs.following(job.call, message)
            job.fields["line"] = job.call.line
            job.tags = contacts.tags_of(ctx.vault, job.scope, job.call.recipients)
        return None

    if call.operation == "cancel":
        with suppress(operator.NotAllowed):
            message = await operator.cancel(ctx, message.id, "cancelled by the caller")
    unsent = Unsent(
        message.public_id, message.status, message.created, message.recipients, message.fields.get("line", "")
    )
    return answers.about(message, adapter.viewed(call, unsent))


async def cancelled(ctx: Context, job: Job) -> None:
    """The provider has cancelled a message. If its time had not yet come, nothing was delivered."""

    def record(tx: Transaction) -> Message | None:
        old = ctx.journal.find(tx, job.route.name, job.call.reference)
        if old is None or old.status is not SENT:
            return None
        settlement.cancel_children(
            ctx, tx, message := replace(old, status=CANCELLED, reason="cancelled at the provider")
        )
        return settlement.rest(ctx, tx, old, message) if old.send_at > tx.now else None

    if message := await ctx.store.transact(record):
        ctx.observer.settled(message)
        ctx.room.nudge_all()
