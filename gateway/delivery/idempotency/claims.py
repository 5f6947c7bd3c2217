"""Claims in the store: looking them up, making them, and recording a hang-up."""

from functools import partial
from typing import Literal

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import SECOND
from gateway.delivery.attempts import retries
from gateway.delivery.idempotency import machine
from gateway.delivery.idempotency.machine import STANDINGS, STEPS, Event, Standing, Step
from gateway.delivery.in_progress import InProgress
from gateway.delivery.job import Identity, Job
from gateway.delivery.outbox.takeover import Owners
from gateway.journal import exchanges
from gateway.journal.messages import Journal, make_findable
from gateway.journal.retention import RETRY_WINDOW
from gateway.message.machine import Acknowledge
from gateway.message.record import FAILED, SENDING, SENT, UNKNOWN, Message
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.tasks import Tasks
from gateway.wire import Response

_SLOW = 5 * SECOND


class _Stored(Struct, array_like=True, gc=False):
    message_id: str
    fingerprint: str
    is_unheard: bool


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(_Stored).decode


class Claimant(Struct, eq=False, gc=False):
    """One request's part in its claim. Only `Claims` changes it."""

    job: Job
    identity: Identity
    lasts: int  # how long a repeat is recognised
    standing: Standing = "undecided"
    about: str = ""  # its own message, or the one it repeats
    is_repeat: bool = False
    answer: Response | None = None  # a success that was not kept, since no repeat was in prospect


class Repeat(Struct):
    step: Step | Literal["conflict"]
    message: Message
    answer: Response | None = None


class Claims:
    def __init__(self, store: Store, vault: Vault, journal: Journal, owners: Owners, tasks: Tasks) -> None:
        self._store = store
        self._vault = vault
        self._journal = journal
        self._owners = owners
        self._tasks = tasks
        # What the store cannot show yet: a keyed request that is only waiting, or a hang-up on its way there.
        self.unsettled = InProgress()

    def begin(self, job: Job, identity: Identity) -> Claimant:
        """Call once nothing is `unsettled` under its tag."""
        settings = job.upstream.config.idempotency
        if identity.keyed_by:
            self.unsettled.begin(identity.tag)
            return Claimant(job, identity, settings.keep)
        return Claimant(job, identity, max(RETRY_WINDOW, settings.dedupe_window))

    def decide(self, claimant: Claimant, message_id: str, *, is_repeat: bool = False) -> None:
        claimant.about = message_id
        claimant.is_repeat |= is_repeat
        self.tell(claimant, "decide")

    def finish(self, claimant: Claimant, answer: Response | None) -> None:
        claimant.answer = answer
        self.tell(claimant, "finish")
        if claimant.identity.keyed_by:
            self.unsettled.end(claimant.identity.tag)

    def tell(self, claimant: Claimant, event: Event) -> None:
        before, tag = claimant.standing, claimant.identity.tag
        after = claimant.standing = STANDINGS[before][event]
        if after == before or claimant.identity.keyed_by:  # with a key, every request is a retry anyway
            return
        if after == "abandoned":
            self.unsettled.begin(tag)
        elif after == "unheard":
            self.unsettled.begin(tag)
            writing = self._tasks.spawn(self._store.transact(partial(self._mark_unheard, claimant)))
            writing.add_done_callback(lambda _: self.unsettled.end(tag))
        if before == "abandoned":
            self.unsettled.end(tag)

    def mark_unheard_later(self, claimant: Claimant) -> None:
        """The store has failed, and its caller is not told what the store may yet say that it was."""
        claimant.standing = "unheard"
        self._tasks.persist(lambda: self._store.transact(partial(self._mark_unheard, claimant)), SECOND)

    # Within a transaction.

    def look_up(self, tx: Transaction, claimant: Claimant) -> Repeat | None:
        identity, job = claimant.identity, claimant.job
        if (found := tx.get(keys.claim(identity.tag))) is None and not claimant.is_repeat:
            return None
        stored = _decode(found) if found else _Stored(claimant.about, identity.fingerprint, False)
        # A later request may have taken the claim. One that waited for a message stays with it, unless it failed.
        message = (
            self._journal.load(tx, claimant.about) if claimant.is_repeat and not identity.keyed_by else None
        )
        if not machine.claims(message):
            message = self._journal.load(tx, stored.message_id)
        if message is None or not machine.claims(message):
            return None
        if identity.keyed_by == "header" and stored.fingerprint != identity.fingerprint:
            return Repeat("conflict", message)
        if message.status is SENDING and not self._owners.is_attended(tx, message):
            message = self._owners.take_over(tx, message)

        is_whole = len(message.tags) + message.trimmed >= len(job.tags)  # nobody has been erased from it
        may_resume = is_whole and retries.may_repeat(job.upstream.config.retry, message, tx.now)
        claim = machine.claim_on(message, is_unheard=stored.is_unheard, may_resume=may_resume)
        is_recent = tx.now - message.created < job.upstream.config.idempotency.dedupe_window
        is_retry = identity.keyed_by or job.call.is_retry or is_recent or claimant.is_repeat
        if (step := STEPS[claim]["retry" if is_retry else "request"]) == "send":
            return None
        if (
            claim in ("answered unheard", "unknown", "resumable")
            and not identity.keyed_by
            and stored.message_id == message.id
        ):
            self.make(
                tx, claimant, message.id
            )  # this caller will hear of it, and its time to retry starts again
        if step == "replay" and message.search and not (message.public_id or message.provider_id):
            public_id = job.upstream.adapter.public_id(job.call, message.id)
            message = self._journal.apply(tx, message, Acknowledge(public_id))
            make_findable(tx, message, public_id)
        answer = exchanges.answer(tx, self._vault, keys.answer(message.id)) if step == "replay" else None
        return Repeat(step, message, answer)

    def make(self, tx: Transaction, claimant: Claimant, message_id: str) -> None:
        stored = _Stored(
            message_id, claimant.identity.fingerprint, claimant.standing in ("abandoned", "unheard")
        )
        tx.put(keys.claim(claimant.identity.tag), _encode(stored), tx.now + claimant.lasts)

    def keep_open(self, tx: Transaction, message: Message) -> bool:
        """While a message is sought, a caller who heard nothing may retry it without a key. False if one has."""
        if not (message.search and (tag := message.search.claim)):
            return True
        stored = _decode(found) if (found := tx.get(keys.claim(tag))) else None
        if stored and stored.message_id != message.id:
            return bool(message.public_id) or not machine.claims(self._journal.load(tx, stored.message_id))
        if not message.public_id or (stored and stored.is_unheard):
            tx.put(keys.claim(tag), _encode(_Stored(message.id, tag, True)), tx.now + 2 * RETRY_WINDOW)
        return True

    def release(self, tx: Transaction, claimant: Claimant) -> None:
        """This request was not taken, and is the latest of its kind: its retry must not pass for an earlier one's."""
        if not claimant.identity.keyed_by and tx.get(key := keys.claim(claimant.identity.tag)):
            tx.delete(key)

    def settle(self, tx: Transaction, claimant: Claimant, message: Message, answer: Response | None) -> None:
        """Remember what its caller is told."""
        status, job = message.status, claimant.job
        if answer and (self._expects_repeat(claimant) if status is SENT else status not in (FAILED, UNKNOWN)):
            exchanges.keep_answer(tx, self._vault, keys.answer(message.id), answer, tx.now + claimant.lasts)
        # The time to retry in runs from the answer, which may have come long after the request.
        is_late = not claimant.identity.keyed_by and (status is UNKNOWN or tx.now - job.arrived > _SLOW)
        if status is SENT and self._has_no_further_use(claimant, message):
            own = _encode(_Stored(message.id, claimant.identity.fingerprint, False))
            if tx.get(key := keys.claim(claimant.identity.tag)) == own:
                tx.delete(key)
        elif message.revision == 1 or (is_late and status is not FAILED):
            self.make(tx, claimant, message.id)

    def _has_no_further_use(self, claimant: Claimant, sent: Message) -> bool:
        """The same request would be a new message, with the claim or without. A hang-up makes it again."""
        is_verified = claimant.job.upstream.config.retry.unknown == "verify"  # see `keep_open`
        return not (is_verified or sent.public_id or self._expects_repeat(claimant))

    def _expects_repeat(self, claimant: Claimant) -> bool:
        upstream = claimant.job.upstream
        is_evident = upstream.adapter.marks_retries or upstream.config.idempotency.dedupe_window
        return bool(
            claimant.identity.keyed_by or is_evident or claimant.is_repeat or claimant.standing == "unheard"
        )

    def _mark_unheard(self, claimant: Claimant, tx: Transaction) -> None:
        if machine.claims(self._journal.load(tx, claimant.about)):
            self.make(tx, claimant, claimant.about)
            if claimant.answer:
                key = keys.answer(claimant.about)
                exchanges.keep_answer(tx, self._vault, key, claimant.answer, tx.now + claimant.lasts)
