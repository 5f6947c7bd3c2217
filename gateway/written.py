"""A request as somebody wrote it down: in a traffic line, or to have it explained."""

from collections.abc import Mapping
from urllib.parse import urlencode

import msgspec

from gateway.config.problems import suggest
from gateway.upstreams import Upstream
from gateway.wire import Headers, Request, Unreadable

CLIENT_HEADER = "Sendgate-Client"  # in place of a token; a live request cannot use it

_FORM = "application/x-www-form-urlencoded"
_FORM_PROVIDERS = ("twilio",)


def request(
    upstream: Upstream, method: str, target: str, given: Mapping[str, object], body: object
) -> Request:
    """A body that is text is taken as it is. Any other is encoded as the provider's SDKs would."""
    method, (path, _, query) = method.upper(), target.partition("?")
    headers = Headers({name: str(value) for name, value in given.items()})
    headers.popall("Content-Encoding", None)
    headers.setdefault(
        "Content-Type", _FORM if upstream.config.provider in _FORM_PROVIDERS else "application/json"
    )
    if body is None or (body == {} and method in ("GET", "HEAD", "DELETE")):
        content = b""
    elif isinstance(body, str):
        content = body.encode()
    elif isinstance(body, dict) and headers["Content-Type"].lower().startswith(_FORM):
        content = urlencode(body, doseq=True).encode()
    else:
        content = msgspec.json.encode(body)
    made = Request(method, path, query, headers, content)
    # A gateway's access log has the prefix too. Left on, it would let every send pass as an unknown call.
    if (prefix := upstream.config.prefix) and path.startswith(f"{prefix}/") and _is_unknown(upstream, made):
        made.path = path.removeprefix(prefix)
    return made


def client(upstream: Upstream, request: Request) -> str:
    """Whom it says that it is from. Raises Unreadable."""
    name, allowed = request.headers.pop(CLIENT_HEADER, ""), upstream.clients.allowed
    if name and allowed and name not in allowed:
        raise Unreadable(f"{upstream.name} has no client `{name[:64]}`; {suggest(name, allowed)}", 403)
    return name


def _is_unknown(upstream: Upstream, made: Request) -> bool:
    try:
        return upstream.adapter.read(made).operation == "other"
    except Unreadable:
        return False
