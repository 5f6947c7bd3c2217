"""Recognising a request that has been seen before.

With a key, every request under it is a repeat. Without one, an identical request is a new message unless it is
evidently a retry of the latest: it carries an SDK's retry marker, or that caller never got an answer, or that
outcome is unknown. A rejection or a certain failure is never repeated: the request is simply tried again.
"""

from typing import Literal

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import MINUTE
from gateway.delivery import recovery
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.message import FAILED, REJECTED, SENDING, UNKNOWN, Message
from gateway.store.base import Transaction
from gateway.wire import Response

RETRY_WINDOW = 2 * MINUTE


class _Claim(Struct, array_like=True):
    message_id: str
    fingerprint: str
    unheard: bool  # its caller hung up


class Repeat(Struct):
    next: Literal["replay", "wait", "resume", "unknown", "conflict"]
    message: Message
    answer: Response | None = None


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(_Claim).decode


def memory(job: Job) -> int:
    """How long a repeat of this request is recognised."""
    settings = job.route.upstream.idempotency
    return settings.keep if job.keyed_by else max(RETRY_WINDOW, settings.dedupe_window)


def claim(job: Job, tx: Transaction, message_id: str) -> None:
    claimed = _Claim(message_id, job.fingerprint, job.caller_gone)
    tx.put(keys.repeat(job.repeat), _encode(claimed), tx.now + memory(job))


def may_come(job: Job) -> bool:
    """Whether a repeat could be recognised, once this request has been sent and answered."""
    route = job.route
    return bool(
        job.keyed_by
        or job.caller_gone
        or job.repeats
        or route.adapter.marks_retries
        or route.upstream.idempotency.dedupe_window
    )


def keep_answer(ctx: Context, job: Job, tx: Transaction, answer: Response) -> None:
    ctx.journal.keep_answer(tx, keys.answer(job.id), answer, tx.now + memory(job))


def note_unheard(ctx: Context, job: Job) -> None:
    """Its caller hung up, so the next identical request is a retry: of this one, or of what this one repeated."""
    is_judged = job.is_judged

    def note(tx: Transaction) -> None:
        repeat = None if is_judged else find(ctx, job, tx)
        # One that waited for a message which then failed has become a message of its own.
        is_own = not job.repeats or tx.get(keys.message(job.id)) is not None
        claim(job, tx, repeat.message.id if repeat else job.id if is_own else job.repeats)
        if job.answer and job.answer.status < 300:  # it may have settled already, with no repeat in prospect
            keep_answer(ctx, job, tx, job.answer)

    if job.repeat and not job.keyed_by:
        ctx.spawn(ctx.store.transact(note))


def release(job: Job, tx: Transaction) -> None:
    """This request was refused, and is the latest of its kind: its retry must not be taken for an earlier one's."""
    if not job.keyed_by:
        tx.delete(keys.repeat(job.repeat))


def find(ctx: Context, job: Job, tx: Transaction) -> Repeat | None:
    if (stored := tx.get(keys.repeat(job.repeat))) is None and not job.repeats:
        return None
    claimed = _decode(stored) if stored else _Claim(job.repeats, job.fingerprint, False)
    message = ctx.journal.load(tx, (not job.keyed_by and job.repeats) or claimed.message_id)
    if message is None or message.status in (REJECTED, FAILED):
        return None
    if job.keyed_by == "header" and claimed.fingerprint != job.fingerprint:
        return Repeat("conflict", message)
    if message.status is SENDING and not ctx.is_attended(tx, message):
        message = recovery.adopt(ctx, tx, message)

    is_unknown = message.status is UNKNOWN
    is_recent = tx.now - message.created < job.route.upstream.idempotency.dedupe_window
    if not (job.keyed_by or job.repeats or job.call.is_retry or claimed.unheard or is_unknown or is_recent):
        return None
    if message.status is SENDING and not message.public_id:
        return Repeat("wait", message)
    if not job.keyed_by and (claimed.unheard or is_unknown) and claimed.message_id == message.id:
        claim(job, tx, message.id)
    if not is_unknown:
        return Repeat("replay", message, ctx.journal.answer(tx, keys.answer(message.id)))
    is_whole = len(message.tags) + message.trimmed >= len(job.tags)  # nobody has been erased from it
    return Repeat(
        "resume" if is_whole and recovery.may_repeat(job.route, message, tx.now) else "unknown", message
    )
