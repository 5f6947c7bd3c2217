"""The gateway's own answers, in each provider's shape."""

from gateway.clock import NEVER, SECOND, rfc3339
from gateway.delivery.message import DEFERRED, REJECTED, UNKNOWN, Message
from gateway.delivery.ports import Result
from gateway.providers.base import Adapter, Call
from gateway.wire import Response


def error(
    adapter: Adapter,
    status: int,
    reason: str,
    *,
    wait: int | None = None,
    call: Call | None = None,
    policy: str = "",
) -> Response:
    seconds = None if wait is None else max(1, -(-wait // SECOND))
    if call:
        response = adapter.refusal(call, status, f"Sendgate: {reason}", seconds, policy.rpartition("/")[2])
    else:
        response = adapter.error(status, f"Sendgate: {reason}", seconds)
    if seconds is not None and seconds <= (adapter.longest_retry_after or seconds):
        response.headers.setdefault("Retry-After", str(seconds))
    return response


def refusal(
    adapter: Adapter,
    status: int,
    reason: str,
    *,
    policy: str = "",
    until: int = NEVER,
    now: int = 0,
    call: Call | None = None,
) -> Result:
    if policy:
        reason = f"{reason} (policy {policy})"
    if until >= NEVER:
        return Result(REJECTED, error(adapter, status, reason, call=call, policy=policy), policy=policy)
    response = error(
        adapter, status, f"{reason}; retry at {rfc3339(until)}", wait=until - now, call=call, policy=policy
    )
    return Result(REJECTED, response, policy=policy, retry_at=until)


def about(message: Message, response: Response, status: str = "") -> Result:
    is_scheduled = message.status is DEFERRED and message.due < message.deadline
    return Result(
        status or message.status,
        response,
        message.id,
        message.attempts,
        message.policy,
        message.due if is_scheduled else 0,
        message.trimmed,
    )


def unknown(adapter: Adapter, message: Message | None) -> Result:
    response = error(
        adapter, 502, "an earlier attempt may have been sent, so this one was not; see the delivery log"
    )
    return about(message, response, UNKNOWN) if message else Result(UNKNOWN, response)
