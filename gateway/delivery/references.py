"""Calls about an earlier message, which the gateway may have given an id of its own."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from gateway import keys
from gateway.delivery import answers, intake
from gateway.delivery.job import Job
from gateway.delivery.ports import Result
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.messages import Journal
from gateway.message.machine import Cancel, Recall
from gateway.message.record import CANCELLED, DEFERRED, FAILED, REJECTED, SENT, Message
from gateway.observer import Observer
from gateway.providers.base import READS, Unsent
from gateway.store.base import Store, StoreUnavailable, Transaction

Forward = Callable[[Job], Awaitable[Result]]


@dataclass(frozen=True, slots=True)
class References:
    store: Store
    journal: Journal
    room: WaitingRoom
    observer: Observer

    async def deliver(self, job: Job, forward: Forward) -> Result:
        """`forward` is given the job in the provider's terms, unless the gateway answers for the provider."""
        call, adapter = job.call, job.upstream.adapter
        message, client = await self.store.transact(partial(self._find, job))
        if _is_anothers(job, client):
            return answers.refusal(job, 404, "this client has no message with that id")
        if message is None or not _is_same_account(job, message):
            return await forward(job)
        if call.supersedes:
            return await self._supersede(job, message, forward)

        is_our_id = message.public_id.lower() == call.reference.lower()
        if is_our_id and not message.provider_id and not _is_own(job, message):
            # A new key, perhaps. If the provider takes it, it can only say that it has no such message.
            result = await forward(job)
            if call.operation not in ("view", "cancel") or not _is_not_found(result):
                return result
        if call.operation == "cancel" and message.status in Cancel.moves:
            message = await self._cancel(message)
        if is_our_id:
            if not message.provider_id:
                return _answer_for_provider(job, message)
            job = replace(job, call=adapter.read(adapter.with_reference(call, message.provider_id)))
        result = await forward(intake.following(job, message) if call.follows else job)
        await self._note_if_cancelled(job, result)
        return result

    def _find(self, job: Job, tx: Transaction) -> tuple[Message | None, str]:
        """The message, and its client, who may be known for longer."""
        upstream, reference = job.upstream.name, job.call.reference
        if message := self.journal.find(tx, upstream, reference):
            return message, message.client
        client = tx.get(keys.client_of(upstream, reference)) if job.client else None
        return None, client.decode() if client else ""

    async def completed(self, job: Job, result: Result) -> Result:
        """The result of a batch, which also speaks of the messages that were trimmed from it."""
        call, adapter = job.call, job.upstream.adapter

        def unsent(part: Message, recipients: list[str]) -> Unsent:
            known_as = adapter.public_id(call, part.id)
            return Unsent(known_as, part.status, part.created, recipients, "", part.reason, part.policy)

        def trimmed(tx: Transaction) -> list[Unsent]:
            parent = self.journal.load(tx, result.id)
            parts = filter(
                None, (self.journal.load(tx, each) for each in (parent.children if parent else ()))
            )
            return [unsent(each, self._all_recipients(tx, each)) for each in parts]

        if result.response.status < 300:
            with suppress(StoreUnavailable):
                parts = await self.store.transact(trimmed)
                return replace(result, response=adapter.completed(call, result.response, parts))
        return result

    def _all_recipients(self, tx: Transaction, message: Message) -> list[str]:
        """With those that have since been trimmed from it in turn."""
        found, unread = list(message.recipients), list(message.children)
        while unread:
            if part := self.journal.load(tx, unread.pop()):
                found += part.recipients
                unread += part.children
        return found

    async def _supersede(self, job: Job, earlier: Message, forward: Forward) -> Result:
        """The call goes to the provider, which may hold an earlier one. One that waits in the outbox is cancelled."""
        is_cancel, is_own = job.call.operation == "cancel", _is_own(job, earlier)
        waiting = earlier if earlier.status is DEFERRED else None
        if waiting and is_cancel and is_own:
            waiting = await self._cancel(waiting)
        result = await forward(job)
        await self._note_if_cancelled(job, result)
        had_nothing = is_cancel and _is_not_found(result)
        is_taken = had_nothing or result.status is SENT or (is_own and result.status is DEFERRED)
        if waiting and is_taken and result.id != waiting.id:
            with suppress(StoreUnavailable):
                waiting = await self._cancel(waiting)
        return _answer_for_provider(job, waiting) if waiting and had_nothing else result

    async def _note_if_cancelled(self, job: Job, result: Result) -> None:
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


def _is_same_account(job: Job, message: Message) -> bool:
    account = job.upstream.privacy.conceal("account", message.fields.get("account", ""))
    return job.fields["account"] == account or job.credential == message.credential or bool(job.client)


def _is_own(job: Job, message: Message) -> bool:
    is_known = job.upstream.config.credentials or (job.client and message.client)
    return bool(is_known) or job.credential == message.credential


def _is_anothers(job: Job, client: str) -> bool:
    is_allowed = job.call.request.method in READS and job.upstream.clients.views_all(job.client)
    return bool(job.client and client) and job.client != client and not is_allowed


def _is_not_found(result: Result) -> bool:
    return result.status is FAILED and result.response.status in (400, 404)


def _answer_for_provider(job: Job, message: Message) -> Result:
    line = message.fields.get("line", "")
    unsent = Unsent(message.public_id, message.status, message.created, message.recipients, line)
    response = job.upstream.adapter.viewed(job.call, unsent)
    if job.call.operation not in ("view", "cancel") and response.status >= 400:
        return Result(REJECTED, response)  # the earlier message's status would be taken for this call's
    return replace(answers.about(job, message, response), id=message.id)
