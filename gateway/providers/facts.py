"""What a webhook, an answer or an import can teach the gateway. Addresses and lines are normalised."""

from msgspec import Struct


class Replied(Struct, frozen=True):
    """The contact sent a message."""

    address: str
    line: str = ""
    at: int | None = None  # None: just now
    channel: str = ""


class Contacted(Struct, frozen=True):
    """The contact was sent a message that did not pass through this gateway."""

    address: str
    line: str = ""
    at: int | None = None


class Consent(Struct, frozen=True):
    """The contact opted out, or back in."""

    address: str
    opted_out: bool
    at: int | None = None


Fact = Replied | Contacted | Consent
