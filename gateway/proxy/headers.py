"""Which headers pass through, and the ones the gateway adds."""

from functools import lru_cache

from multidict import istr

from gateway.clock import SECOND, rfc3339
from gateway.delivery.ports import Result
from gateway.wire import Headers

# These describe one connection, not the message. Content-Length is worked out again for the next one.
_PER_CONNECTION = [
    istr(name)
    for name in (
        *("keep-alive", "proxy-connection", "proxy-authenticate", "proxy-authorization", "te", "trailer"),
        *("transfer-encoding", "upgrade", "host", "expect", "content-length"),
    )
]
_CONNECTION = istr("Connection")
_STATUS, _ATTEMPTS, _ID = istr("Sendgate-Status"), istr("Sendgate-Attempts"), istr("Sendgate-Id")
_RATE_LIMIT, _RATE_LIMIT_POLICY = istr("RateLimit"), istr("RateLimit-Policy")


def end_to_end(received: Headers) -> Headers:
    headers = received.copy()
    for name in filter(received.__contains__, _PER_CONNECTION):
        del headers[name]
    for listed in headers.popall(_CONNECTION, ()):
        for option in listed.split(","):
            headers.popall(option.strip(), None)
    return headers


def explain(result: Result, now: int) -> None:
    """Add to the response what the gateway did with the request."""
    headers = result.response.headers
    headers[_STATUS] = result.status
    headers[_ATTEMPTS] = str(result.attempts)
    if result.id:
        headers[_ID] = result.id
    if result.policy:
        headers["Sendgate-Policy"] = result.policy
    if result.retry_at:
        headers["Sendgate-Retry-At"] = rfc3339(result.retry_at)
    if result.trimmed:
        headers["Sendgate-Trimmed"] = str(result.trimmed)
    if result.cost_is_guessed:
        headers["Sendgate-Cost"] = "guessed"
    if result.limits:
        _add_rate_limits(result, now)


def _add_rate_limits(result: Result, now: int) -> None:
    """As in draft-ietf-httpapi-ratelimit-headers-10. They go beside the provider's own, never in their place."""
    policies, states = [], []
    for check in result.limits:
        charge, fit = check.charge, check.fit
        if check.policy.shadow or check.unit in ("gap", "cost"):
            continue
        name, refills = check.policy.name, check.unit != "streak"
        left = charge.max - fit.used - (check.asked.cost if result.attempts else 0)
        wait = -((now - (fit.frees_at or charge.expires)) // SECOND)
        policies.append(_policy_item(name, charge.max, charge.window if refills else None))
        state = f'"{name}";r={left if left > 0 else 0}'
        states.append(f"{state};t={wait if wait > 0 else 0}" if refills else state)
    if policies:
        result.response.headers.add(_RATE_LIMIT_POLICY, ", ".join(policies))
        result.response.headers.add(_RATE_LIMIT, ", ".join(states))


@lru_cache(maxsize=1024)
def _policy_item(name: str, maximum: int, window: int | None) -> str:
    return f'"{name}";q={maximum}' + (f";w={window // SECOND or 1}" if window else "")
