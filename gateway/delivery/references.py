"""Calls about an earlier message, which the gateway may have given an id of its own."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from gateway.delivery import answers, intake
from gateway.delivery.job import Job
from gateway.delivery.ports import Result
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.messages import Journal
from gateway.message.machine import Cancel, Recall
from gateway.message.record import CANCELLED, DEFERRED, REJECTED, SENT, Message
from gateway.observer import Observer
from gateway.providers.base import Unsent
from gateway.store.base import Store, StoreUnavailable, Transaction


@dataclass(frozen=True, slots=True)
class References:
    store: Store
    journal: Journal
    room: WaitingRoom
    observer: Observer

    async def resolve(self, job: Job) -> Job | Result:
        """The job in the provider's terms; or its answer, if it is about a message that the provider never got."""
        call, adapter = job.call, job.upstream.adapter
        if (message := await self._find(job)) is None:
            return job
        if call.operation == "cancel" and message.status in Cancel.moves:
            message = await self._cancel(message)
        if message.public_id.lower() == call.reference.lower():
            if not message.provider_id:
                return _answer_for_provider(job, message)
            job = replace(job, call=adapter.read(adapter.with_reference(call, message.provider_id)))
        return intake.following(job, message) if call.follows else job

    async def supersede(self, job: Job, deliver: Callable[[], Awaitable[Result]]) -> Result:
        """The call goes to the provider, which may hold an earlier one. One that waits in the outbox is cancelled."""
        earlier, is_cancel = await self._find(job), job.call.operation == "cancel"
        waiting = earlier if earlier and earlier.status is DEFERRED else None
        if waiting and is_cancel:
            waiting = await self._cancel(waiting)
        result = await deliver()
        await self.note_if_cancelled(job, result)
        if waiting and is_cancel and result.response.status == 400:  # the provider had nothing to cancel
            return _answer_for_provider(job, waiting)
        if waiting and not is_cancel and result.status in (SENT, DEFERRED) and result.id != waiting.id:
            with suppress(StoreUnavailable):
                await self._cancel(waiting)
        return result

    async def note_if_cancelled(self, job: Job, result: Result) -> None:
        """If the provider has cancelled a message whose time had not yet come, nothing was delivered."""

        def record(tx: Transaction) -> Message | None:
            message = self.journal.find(tx, job.upstream.name, job.call.reference)
            if message is None or message.status is not SENT:
                return None
            self.journal.cancel_children(tx, message, CANCELLED)
            return self.journal.apply(tx, message, Recall()) if message.send_at > tx.now else None

        if job.call.operation == "cancel" and result.status is SENT:
            with suppress(StoreUnavailable):  # the charge then stands, which errs towards sending less
                if message := await self.store.transact(record):
                    self.observer.settled(message)
                    self.room.nudge_all()

    async def _find(self, job: Job) -> Message | None:
        message = await self.store.transact(
            lambda tx: self.journal.find(tx, job.upstream.name, job.call.reference)
        )
        return message if message and message.credential == job.credential else None

    async def _cancel(self, found: Message) -> Message:
        def cancel(tx: Transaction) -> tuple[Message, bool]:
            message = self.journal.load(tx, found.id)
            if message and message.status in Cancel.moves:
                return self.journal.cancel(tx, message, "cancelled by the caller"), True
            return message or found, False

        message, was_cancelled = await self.store.transact(cancel)
        if was_cancelled:
            self.observer.settled(message)
        return message


def _answer_for_provider(job: Job, message: Message) -> Result:
    line = message.fields.get("line", "")
    unsent = Unsent(message.public_id, message.status, message.created, message.recipients, line)
    response = job.upstream.adapter.viewed(job.call, unsent)
    if job.call.operation not in ("view", "cancel") and response.status >= 400:
        return Result(REJECTED, response)  # the earlier message's status would be taken for this call's
    return replace(answers.about(job, message, response), id=message.id)
