"""Which headers pass through, and the ones the gateway adds."""

from multidict import CIMultiDictProxy, istr

from gateway.clock import SECOND, rfc3339
from gateway.delivery.ports import Result
from gateway.policy.demands import Unit
from gateway.wire import Headers

# These describe one connection, not the message. Content-Length is worked out again for the next one.
_PER_CONNECTION = tuple(
    istr(name)
    for name in (
        *("Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization"),
        *("TE", "Trailer", "Transfer-Encoding", "Upgrade", "Host", "Expect", "Content-Length"),
    )
)


def end_to_end(received: CIMultiDictProxy[str]) -> Headers:
    headers = received.copy()
    for listed in headers.getall("Connection", ()):
        for name in listed.split(","):
            headers.popall(name.strip(), None)
    for name in _PER_CONNECTION:
        if name in headers:
            del headers[name]
    if len(set(map(str.lower, headers))) < len(headers) or not "".join(headers.values()).isascii():
        return _in_a_form_aiohttp_keeps(headers)
    return headers


def _in_a_form_aiohttp_keeps(headers: Headers) -> Headers:
    """It would drop bytes that are not UTF-8, and all but one of a repeated header whose name differs in case."""
    spellings: dict[str, str] = {}
    kept = Headers()
    for name, value in headers.items():
        raw = value.encode(errors="surrogateescape")
        is_utf_8 = raw.decode(errors="ignore") == value
        kept.add(spellings.setdefault(name.lower(), name), value if is_utf_8 else raw.decode("latin-1"))
    return kept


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
