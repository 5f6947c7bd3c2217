"""Who may use the admin listener.

A token keeps out strangers, and says who is asking. A viewer may only read: any other request is taken for an action
unless it is listed here, so a new route is closed to viewers, and audited, from the start.

The rest keeps out other sites in the operator's browser, token or no token: `Origin` and `Sec-Fetch-Site` give away a
request that another page made, and `Host` a name that was rebound to this address.
"""

import hmac
import re
from collections.abc import Callable, Sequence
from hashlib import sha256
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from gateway.admin.exchange import ApiError, answer
from gateway.config.model import Admin, User

_PROBES = ("/healthz", "/readyz")
_QUESTIONS = ("/api/explain",)  # posted, but they change nothing
_PERSONAL = "/api/people/"  # which gives a person's other addresses
_ANYBODY = User("anonymous", "operator")
_USER = web.RequestKey("user", User)
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+?)\.?)(?::\d+)?")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def guard(settings: Callable[[], Admin]) -> Middleware:
    """`settings` is asked each time, so a reload changes the tokens at once."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        admin = settings()
        if not _is_monitoring(request):
            _check_host(request, admin)
            _check_origin(request, admin)
        if request.path.startswith("/api/") or is_action(request):
            if request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
                raise ApiError(403, "requests from another site are refused")
            request[_USER] = asking = _identify(request, admin.everybody)
            if asking.role != "operator" and (is_action(request) or request.path.startswith(_PERSONAL)):
                raise ApiError(403, f"this needs an operator, and `{asking.name}` is a {asking.role}")
        return await handler(request)

    return check


def user(request: web.Request) -> User:
    return request[_USER]


def is_action(request: web.Request) -> bool:
    has_a_route = request.match_info.http_exception is None
    return has_a_route and request.method not in ("GET", "HEAD") and request.path not in _QUESTIONS


def routes() -> list[web.RouteDef]:
    async def me(request: web.Request) -> web.Response:
        return answer({"name": user(request).name, "role": user(request).role})

    return [web.get("/api/me", me)]


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_monitoring(request: web.Request) -> bool:
    """Probes and Prometheus use whatever name they were given. Unlike a browser, they ask for no language."""
    return request.path in _PROBES or (
        request.path == "/metrics" and "Accept-Language" not in request.headers
    )


def _check_host(request: web.Request, admin: Admin) -> None:
    authority = request.headers.get("Host", "localhost").lower()
    if parts := _AUTHORITY.fullmatch(authority):
        name = parts[1] or parts[2]
        if _is_ip(name) or {name, authority} & {"localhost", admin.listen.host.lower(), *admin.hosts}:
            return
    raise ApiError(403, "this host name is not allowed; add it to `admin.hosts` in the policy file")


def _check_origin(request: web.Request, admin: Admin) -> None:
    if (origin := request.headers.get("Origin")) is None:
        return
    # A proxy in front may have ended TLS, and may have rewritten Host.
    own = (request.headers.get("Host", "").lower(), *admin.hosts)
    if origin.lower() not in {f"{scheme}://{name}" for scheme in ("http", "https") for name in own}:
        raise ApiError(403, "requests from another site are refused")


def _identify(request: web.Request, users: Sequence[User]) -> User:
    if not users:
        return _ANYBODY
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise ApiError(401, "send the admin token as `Authorization: Bearer <token>`")
    # Each is compared, so that the time does not tell whose it is.
    if not (holders := [each for each in users if hmac.compare_digest(_digest(given), _digest(each.token))]):
        raise ApiError(401, "that is not an admin token")
    return holders[0]


def _digest(token: str) -> bytes:
    """Of one length, so that the time a comparison takes does not tell the token's."""
    return sha256(token.strip().encode(errors="surrogateescape")).digest()


def _is_ip(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
