"""A provider's redirect of a counted write. A client that followed it would send round the gateway, uncounted."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from msgspec.structs import replace
from yarl import URL

from gateway.wire import Request, Response

MOST_FOLLOWED = 3
NOT_TAKEN = (301, 302, 307, 308)  # 303 says that the request was acted on


class NotFollowed(Exception):
    """The text names the `url` to set."""


def follow(url: str, hosts: Sequence[str], request: Request, response: Response) -> tuple[str, Request]:
    """The origin to ask next, and the same request for it. Credentials go only to the provider's own hosts."""
    try:
        asked = URL(url + request.path, encoded=True)
        target = asked.join(URL(response.headers.get("Location", ""), encoded=True))
        origin = target.origin()
    except ValueError:
        raise NotFollowed("the provider redirects to an address that cannot be read") from None
    is_own = target.scheme == "https" and any(fnmatchcase((target.host or "").lower(), h) for h in hosts)
    if not is_own and (target.scheme, target.host, target.port) != (asked.scheme, asked.host, asked.port):
        base = target.raw_path.removesuffix(request.path) if target.raw_path.endswith(request.path) else ""
        raise NotFollowed(
            f"the provider redirects to another host; if you trust it, set this upstream's url to {origin}{base}"
        )
    return str(origin), replace(request, path=target.raw_path, query=target.raw_query_string)
