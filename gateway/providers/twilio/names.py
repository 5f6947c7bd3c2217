"""Twilio's addresses and ids, each in one spelling."""

import re
from base64 import b64decode

from gateway.addresses import normalise
from gateway.wire import Request

_PREFIXES = frozenset({"sms", "whatsapp", "rcs", "messenger"})
CHANNELS = _PREFIXES | {"voice", "email", "push", "conversation"}

_TOLL_FREE = re.compile(r"\+18(00|33|44|55|66|77|88)")


def address(written: str, region: str) -> tuple[str, str]:
    """The channel and the plain address: `whatsapp:+1...` is the same person as `+1...`."""
    prefix, colon, rest = written.strip().partition(":")
    channel = prefix.lower()
    if not colon or channel not in _PREFIXES:
        return "sms", normalise(written, region)
    return channel, f"messenger:{rest}" if channel == "messenger" else normalise(rest, region)


def lines(service: str, sender: str, region: str) -> tuple[str, ...]:
    """The names of one line. A send gives its number, its messaging service or both."""
    return tuple(filter(None, (normalise(service, region), address(sender, region)[1])))


def is_service(line: str) -> bool:
    return line.startswith("mg") and len(line) == 34


def is_toll_free(line: str) -> bool:
    return bool(_TOLL_FREE.match(line))


def sid(written: str) -> str:
    """Two capitals, then lower-case hex."""
    return written[:2].upper() + written[2:].lower()


def signed_in_as(request: Request) -> str:
    """The account that a request's credentials name. Empty for an API key, which does not say whose it is."""
    try:
        user = b64decode(request.headers.get("Authorization", "").partition(" ")[2]).partition(b":")[0]
    except ValueError:
        return ""
    return sid(user.decode()) if re.fullmatch(rb"AC[0-9a-fA-F]{32}", user) else ""
