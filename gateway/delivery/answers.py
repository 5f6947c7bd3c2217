"""What a caller is told, and the gateway's own answers in each provider's shape."""

from collections.abc import Sequence

from gateway.clock import NEVER, SECOND, rfc3339
from gateway.delivery.job import Job
from gateway.delivery.ports import Result
from gateway.message.record import DEFERRED, REJECTED, UNKNOWN, Message
from gateway.policy.blocks import Block
from gateway.policy.checks import Check
from gateway.providers.base import Adapter
from gateway.wire import Response


def about(
    job: Job, message: Message, response: Response, status: str = "", limits: Sequence[Check] = ()
) -> Result:
    return Result(
        status or message.status,
        response,
        message.id if job.is_logged else "",
        message.attempts,
        message.policy,
        message.due if message.status is DEFERRED and message.due < message.deadline else 0,
        message.trimmed,
        limits,
        job.cost_is_guessed,
    )


def replayed(job: Job, message: Message, first: Response | None) -> Result:
    call, adapter = job.call, job.upstream.adapter
    known_as = message.public_id or message.provider_id or adapter.public_id(call, message.id)
    response = first or adapter.accepted(call, known_as, message.created)
    response.headers["Idempotent-Replayed"] = "true"
    return about(job, message, response, "replayed")


def unknown(job: Job, message: Message | None) -> Result:
    response = error(
        job, 502, "an earlier attempt may have been sent, so this one was not; see the delivery log"
    )
    return about(job, message, response, UNKNOWN) if message else Result(UNKNOWN, response)


def blocked(
    job: Job, message: Message, block: Block, until: int, now: int, limits: Sequence[Check]
) -> Result:
    refused = refusal(job, block.status, block.reason, policy=block.policy, until=until, now=now)
    result = about(job, message, refused.response, limits=limits)
    result.policy, result.retry_at = block.policy, refused.retry_at
    return result


def hung_up(job: Job) -> Result:
    return refusal(job, 408, "the caller hung up before its turn")


def store_is_down(job: Job) -> Result:
    return refusal(job, 503, "the store is unavailable, so nothing was sent", policy="store")


def refusal(
    job: Job, status: int, reason: str, *, policy: str = "", until: int = NEVER, now: int = 0
) -> Result:
    if policy:
        reason = f"{reason} (policy {policy})"
    if until >= NEVER:
        return Result(REJECTED, error(job, status, reason, policy), policy=policy)
    response = error(job, status, f"{reason}; retry at {rfc3339(until)}", policy, until - now)
    return Result(REJECTED, response, policy=policy, retry_at=until)


def error(job: Job, status: int, reason: str, policy: str = "", wait: int | None = None) -> Response:
    adapter, seconds = job.upstream.adapter, _seconds(wait)
    response = adapter.refusal(job.call, status, f"Sendgate: {reason}", seconds, policy.rpartition("/")[2])
    return _with_retry_after(adapter, response, seconds)


def unread(adapter: Adapter, status: int, reason: str, wait: int | None) -> Response:
    return _with_retry_after(
        adapter, adapter.error(status, f"Sendgate: {reason}", _seconds(wait)), _seconds(wait)
    )


def _seconds(wait: int | None) -> int | None:
    return None if wait is None else max(1, -(-wait // SECOND))


def _with_retry_after(adapter: Adapter, response: Response, seconds: int | None) -> Response:
    if seconds is not None and seconds <= (adapter.longest_retry_after or seconds):
        response.headers.setdefault("Retry-After", str(seconds))
    return response
