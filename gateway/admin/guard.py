"""Who may use the admin listener.

The token keeps out strangers. The rest keeps out other sites in the operator's browser, token or no token: `Origin`
and `Sec-Fetch-Site` give away a request that another page made, and `Host` a name that was rebound to this address.
"""

import hmac
import re
from collections.abc import Callable
from hashlib import sha256
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from gateway.admin.exchange import ApiError
from gateway.config.model import Admin

_PROBES = ("/healthz", "/readyz")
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
    """`settings` is asked each time, so a reload changes the token at once."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        admin = settings()
        if not _is_monitoring(request):
            _check_host(request, admin)
            _check_origin(request, admin)
        if request.path.startswith("/api/"):
            if request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
                raise ApiError(403, "requests from another site are refused")
            _check_token(request, admin.token)
        return await handler(request)

    return check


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


def _check_token(request: web.Request, token: str) -> None:
    if not token:
        return
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise ApiError(401, "send the admin token as `Authorization: Bearer <token>`")
    if not hmac.compare_digest(_digest(given), _digest(token)):
        raise ApiError(401, "that is not the admin token")


def _digest(token: str) -> bytes:
    """Of one length, so that the time a comparison takes does not tell the token's."""
    return sha256(token.strip().encode(errors="surrogateescape")).digest()


def _is_ip(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
