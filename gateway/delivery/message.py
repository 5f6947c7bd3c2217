"""A message, and the states it moves through.

- `sending` is written before an attempt and replaced after it, so a crash in between leaves `unknown`.
- A message whose attempt may have reached the provider is `in_doubt` from then on. It can still end `sent`,
  but never in a state that says it was not.
- Only an operator moves a message out of `undeliverable` or `failed`.
"""

import random
from enum import StrEnum

from msgspec import Struct

from gateway.ledger import Entry

LONGEST_TIMELINE = 50


class Status(StrEnum):
    SENDING = "sending"
    SENT = "sent"
    DEFERRED = "deferred"
    UNDELIVERABLE = "undeliverable"
    REJECTED = "rejected"
    FAILED = "failed"
    UNKNOWN = "unknown"
    CANCELLED = "cancelled"


# Used by these names, since Python 3.11 is slow to find a member on its class and a send would do it fifty times.
SENDING, SENT, DEFERRED, UNDELIVERABLE, REJECTED, FAILED, UNKNOWN, CANCELLED = Status

NEXT: dict[Status | None, set[Status]] = {
    None: {SENDING, DEFERRED, UNDELIVERABLE, REJECTED, CANCELLED},
    SENDING: {SENT, DEFERRED, UNDELIVERABLE, FAILED, UNKNOWN},
    DEFERRED: {SENDING, SENT, UNDELIVERABLE, FAILED, UNKNOWN, CANCELLED},
    UNDELIVERABLE: {DEFERRED, CANCELLED},
    FAILED: {DEFERRED},
    UNKNOWN: {SENDING, DEFERRED, SENT, FAILED},
    SENT: {CANCELLED},
    REJECTED: set(),
    CANCELLED: set(),
}


class Step(Struct, array_like=True, gc=False):
    at: int
    event: str  # a status, or "attempt"
    detail: str = ""


class Held(Struct, array_like=True, gc=False):
    """A charge that is refunded if the message is certainly not sent."""

    policy: str
    entry: Entry
    contacts: list[str] = []  # of a distinct count, which has one entry for each, whoever charged it


class Message(Struct, kw_only=True, omit_defaults=True, gc=False):
    id: str
    upstream: str
    provider: str
    operation: str
    status: Status
    created: int
    updated: int = 0
    expires: int = 0
    revision: int = 0  # whoever holds an older one has lost the message, and must leave it alone

    credential: str = ""  # a tag
    fields: dict[str, str] = {}  # as policies saw them, less the empty ones
    recipients: list[str] = []
    tags: list[str] = []
    send_at: int = 0
    keyed: bool = False  # the caller gave a key, so its answer is kept for long
    key: str = ""  # for the provider
    public_id: str = ""  # what the caller was given, if the gateway answered for the provider
    provider_id: str = ""
    parent: str = ""  # the message it was trimmed from
    children: list[str] = []
    trimmed: int = 0

    policy: str = ""  # the last one to stop or delay it
    reason: str = ""
    timeline: list[Step] = []
    attempts: int = 0
    tries: int = 0  # attempts since a caller or an operator last asked for it
    trying_since: int = 0  # the first of those
    dedupes_until: int = 0  # the provider would recognise a repeat until then
    in_doubt: bool = False
    owner: str = ""  # the gateway that is judging or sending it
    held: list[Held] = []

    # In the outbox.
    has_request: bool = False
    due: int = 0  # when to judge it next
    not_before: int = 0  # a backoff, which nothing cuts short
    deadline: int = 0
    held_by: dict[str, int] = {}  # policy -> when it first deferred the message
    rank: str = ""  # sorts where the message queues, if that is not where its id does
    lanes: list[str] = []  # shared with other recipients; left once admitted
    own_lanes: list[str] = []  # its recipients' own; left once settled, which keeps their messages in order
    ignore_limits: bool = False

    @property
    def place(self) -> str:
        return f"{self.rank} {self.id}" if self.rank else self.id

    @property
    def campaign(self) -> str:
        return self.fields.get("campaign", "")

    def with_step(self, at: int, event: str, detail: str = "") -> list[Step]:
        return [*self.timeline[1 - LONGEST_TIMELINE :], Step(at, event, detail)]


def id_at(place: str) -> str:
    return place[-36:]


class Ids:
    """Version 7 UUIDs: they sort by time, and within one gateway by the order they were made in."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._last = 0

    def next(self, now: int) -> str:
        self._last = order = max(self._last + 1, now << 12)
        digits = (order << 64 | 1 << 63 | self._rng.getrandbits(62)).to_bytes(16).hex()
        return f"{digits[1:9]}-{digits[9:13]}-7{digits[13:16]}-{digits[16:20]}-{digits[20:]}"


def created_at(message_id: str) -> int:
    return int(message_id[:8] + message_id[9:13], 16)
