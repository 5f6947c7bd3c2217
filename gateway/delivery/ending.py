"""Recording the outcome of a job's attempts, even if the store is down or the job was taken for dead."""

import asyncio
from contextlib import suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import MINUTE
from gateway.delivery import answers, lines, reporting, settlement
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.judgement import Judgement
from gateway.delivery.message import DEFERRED, SENT, UNKNOWN, Message, Status
from gateway.delivery.ports import Result
from gateway.providers.base import Reply
from gateway.store.base import StoreUnavailable, Transaction, Unconfirmed
from gateway.wire import Response

_PATIENCE = 5 * MINUTE


class Ending(Struct):
    """A job's latest attempt, which may be its last."""

    ctx: Context
    job: Job
    message: Message
    judgement: Judgement
    reply: Reply
    response: Response

    async def settle(self, status: Status) -> Result:
        job, message = self.job, self.message
        try:
            if job.logged or status is not SENT:
                result = await self._record(status)
            else:
                result = answers.about(message, self.response, status)
        except StoreUnavailable as error:
            # What the provider did is done, and the caller should know. But nothing may be promised.
            told = status
            if status is DEFERRED and job.origin == "caller":
                status = settlement.giving_up(message)
                told = UNKNOWN if isinstance(error, Unconfirmed) else status
            self.ctx.spawn(self._record_eventually(status))
            return answers.about(message, self.response, told)
        result.limits = self.judgement.bookings
        return result

    async def _record(self, status: Status) -> Result:
        written, result = await self.ctx.store.transact(partial(self._write, status))
        if written:
            reporting.settled(self.ctx, self.job, written)
        return result

    async def _record_eventually(self, status: Status) -> None:
        give_up_at = self.ctx.clock.now() + _PATIENCE
        while self.ctx.clock.now() < give_up_at:
            await asyncio.sleep(1)
            with suppress(StoreUnavailable):
                await self._record(status)
                return

    def _write(self, status: Status, tx: Transaction) -> tuple[Message | None, Result]:
        ctx, job, reply, message = self.ctx, self.job, self.reply, replace(self.message)
        old = ctx.journal.load(tx, message.id) if job.logged else self.message
        if old is None or old.revision != message.revision:
            # Taken for dead. Only proof that it was sent is worth more than what the new holder has written.
            if status is not SENT:
                return None, answers.unknown(job.route.adapter, message)
            if old is None or old.status not in (UNKNOWN, DEFERRED):
                return None, answers.about(message, self.response, status)
            message.held = old.held

        if status is DEFERRED and job.origin == "caller" and not ctx.journal.outbox_has_room(tx):
            status = settlement.giving_up(message)
        message.status = status
        if status is SENT and job.call.takes_line and reply.line not in ("", message.fields.get("line")):
            lines.learn(job, tx, message, self.judgement, reply.line)
        # A request that the provider has turned down for good is of no use to a manual retry.
        keep = status is not SENT and (reply.retriable or reply.limited or message.in_doubt)
        acknowledgement = settlement.conclude(ctx, job, tx, old, message, keep=keep)
        return message, answers.about(message, acknowledgement or self.response)
