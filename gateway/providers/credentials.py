"""Where a header holds a secret: alone, after a scheme, or in HTTP Basic's pair."""

import re
from base64 import b64decode, b64encode
from dataclasses import dataclass, field

_SCHEME = re.compile(r"([A-Za-z-]+ +)(.*)")


@dataclass(frozen=True, slots=True)
class Credentials:
    secret: str = field(repr=False)
    id: str = ""  # where the provider has a pair


def secret_in(value: str) -> str:
    rest = _split(value)[1]
    if pair := _pair(value):
        return pair[1] or pair[0]  # a lone key goes in the user's place
    return rest


def logins(value: str) -> tuple[str, ...]:
    """What a Basic header proves: `user:password`, and the password alone."""
    return (":".join(pair), pair[1]) if (pair := _pair(value)) else ()


def restated(value: str, credentials: Credentials) -> str:
    """The header in the form that its client chose, with this secret. Without an id, the client's own stays."""
    scheme = _split(value)[0]
    if (pair := _pair(value)) is None:
        return scheme + credentials.secret
    user = credentials.id or (pair[1] and (credentials.secret if pair[0] == pair[1] else pair[0]))
    return basic(user, credentials.secret) if user else basic(credentials.secret, "")


def basic(user: str, password: str) -> str:
    return "Basic " + b64encode(f"{user}:{password}".encode()).decode()


def _split(value: str) -> tuple[str, str]:
    found = _SCHEME.fullmatch(value := value.strip())
    return (found[1], found[2]) if found else ("", value)


def _pair(value: str) -> tuple[str, str] | None:
    """None for another scheme, and for OneSignal's old `Basic <key>`."""
    scheme, rest = _split(value)
    try:
        user, colon, password = b64decode(rest, validate=True).decode().partition(":")
    except ValueError:
        return None
    return (user, password) if colon and scheme.strip().lower() == "basic" else None
