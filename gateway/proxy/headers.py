"""Which headers pass through, and the ones the gateway adds."""

from multidict import CIMultiDictProxy

from gateway.clock import SECOND, rfc3339
from gateway.delivery.ports import Result
from gateway.policy.demands import Unit
from gateway.wire import Headers, header_text

# These describe one connection, not the message. Content-Length is worked out again for the next one.
_PER_CONNECTION = frozenset(
    {
        *("connection", "keep-alive", "proxy-connection", "proxy-authenticate", "proxy-authorization"),
        *("te", "trailer", "transfer-encoding", "upgrade", "host", "expect", "content-length"),
    }
)


def end_to_end(received: CIMultiDictProxy[str]) -> Headers:
    headers = received.copy()
    for name in _PER_CONNECTION.intersection(map(str.lower, received)):
        del headers[name]
    for listed in received.getall("Connection", ()):
        for name in listed.split(","):
            headers.popall(name.strip(), None)
    return headers


def writable(headers: Headers) -> Headers:
    """aiohttp's server would drop bytes that are not UTF-8, so such a value is taken for Latin-1."""
    if "".join(headers.values()).isascii():
        return headers
    return Headers((name, header_text(value)) for name, value in headers.items())


def explain(result: Result, now: int) -> None:
    """Add to the response what the gateway did with the request."""
    headers = result.response.headers
    headers["Sendgate-Status"] = str(result.status)
    headers["Sendgate-Attempts"] = str(result.attempts)
    if result.id:
        headers["Sendgate-Id"] = result.id
    if result.policy:
        headers["Sendgate-Policy"] = result.policy
    if result.retry_at:
        headers["Sendgate-Retry-At"] = rfc3339(result.retry_at)
    if result.trimmed:
        headers["Sendgate-Trimmed"] = str(result.trimmed)
    if result.limits:
        _add_rate_limits(result, now)


def _add_rate_limits(result: Result, now: int) -> None:
    """As in draft-ietf-httpapi-ratelimit-headers-10. They go beside the provider's own, never in their place."""
    policies, states = [], []
    for booking in result.limits:
        demand, charge, fit = booking.demand, booking.charge, booking.fit
        if demand.policy.shadow or demand.unit is Unit.GAP:
            continue
        name = demand.policy.name
        spent = booking.asked.cost if result.attempts else 0
        remaining = max(0, charge.max - fit.used - spent)
        if demand.unit is Unit.STREAK:
            policies.append(f'"{name}";q={charge.max}')
            states.append(f'"{name}";r={remaining}')
        else:
            frees_in = max(0, -(-((fit.frees_at or charge.expires) - now) // SECOND))
            policies.append(f'"{name}";q={charge.max};w={charge.window // SECOND or 1}')
            states.append(f'"{name}";r={remaining};t={frees_in}')
    if policies:
        result.response.headers.add("RateLimit-Policy", ", ".join(policies))
        result.response.headers.add("RateLimit", ", ".join(states))
