"""What is recorded of a message. It is stored as it stands here, so a renamed field keeps its stored name."""

from enum import StrEnum

from msgspec import Struct, field

from gateway.ledger import Entry
from gateway.message.ids import created_at


class Status(StrEnum):
    NEW = "new"  # not yet judged; never stored or shown
    SENDING = "sending"
    SENT = "sent"
    DEFERRED = "deferred"
    UNDELIVERABLE = "undeliverable"
    REJECTED = "rejected"
    FAILED = "failed"
    UNKNOWN = "unknown"
    CANCELLED = "cancelled"


# Used by these names, since Python 3.11 is slow to find a member on its class.
NEW, SENDING, SENT, DEFERRED, UNDELIVERABLE, REJECTED, FAILED, UNKNOWN, CANCELLED = Status

STATUSES = frozenset(Status) - {NEW}
NOT_SENT = frozenset({FAILED, UNDELIVERABLE, REJECTED, CANCELLED})
RECEIPTS = ("undelivered", "delivered", "read")  # each outweighs those before it


class Step(Struct, frozen=True, array_like=True, gc=False):
    at: int
    event: str  # a status, a receipt, "attempt", "look-up" or "settled"
    detail: str = ""


class Refund(Struct, frozen=True, array_like=True, gc=False):
    """What a policy gives back if the message is certainly not sent."""

    policy: str
    entry: Entry
    contacts: list[str] = []  # of a distinct count, which has one entry for each, whoever charged it


class Watch(Struct, frozen=True, array_like=True, gc=False):
    """A count of a `failure_rate` policy, in which the message's outcome is to count."""

    policy: str
    key: str
    round: int


class Place(Struct, frozen=True):
    """Where a deferred message waits in the outbox."""

    due: int
    queues: list[str] = []
    own_queues: list[str] = []
    joined: str = ""


class Search(Struct, frozen=True, omit_defaults=True, gc=False):
    """With `unknown: verify`, what it takes to look for a message at the provider if its answer is lost."""

    began: int  # the first attempt that could have arrived
    ended: int  # the gateway's wait for the last; until it has, the latest that it could
    may_resend: bool = False
    claim: str = ""  # the tag under which its caller would retry, if that has no key
    due: int = 0  # the next look-up
    finding: str = ""  # of the last
    late_looks: int = 0  # since `verify_for` was up
    resends: int = 0
    was_found: bool = False


class Message(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    # What was asked for.
    id: str
    upstream: str
    provider: str
    operation: str
    created: int
    credential: str = ""  # a tag
    client: str = ""  # its name, where the policy file has `clients`
    fields: dict[str, str] = {}  # as policies saw them, less the empty ones
    recipients: list[str] = []
    tags: list[str] = []
    send_at: int = 0
    priority: int = 0
    lifetime: int = 0  # from `Sendgate-Expires`
    keyed: bool = False  # the caller gave an idempotency key, so its answer is kept for long
    key: str = ""  # the idempotency key for the provider
    parent: str = ""  # the message it was trimmed from

    # What became of it.
    status: Status = NEW
    policy: str = ""  # the last one to stop or delay it
    reason: str = ""
    cost: int = 1  # what it asked of that policy's limit
    shadowed: list[str] = []  # the shadow policies that would have stopped it
    timeline: list[Step] = []
    public_id: str = ""  # what the caller was given, if the gateway answered for the provider
    provider_id: str = ""
    children: list[str] = []
    trimmed: int = 0
    refunds: list[Refund] = field(default=[], name="held")
    watches: list[Watch] = []
    receipt: str = ""  # one of RECEIPTS; or `sent`, which is a success but no news, and is not shown
    receipt_reason: str = ""

    # A merged record stands for many refusals. It names no recipient, and keeps only the fields that all of them share.
    count: int = 1
    last_refused: int = 0  # only a merged record has this

    # Its attempts. A round begins each time that a caller or an operator asks for the message.
    owner: str = ""  # the gateway that is judging or sending it
    attempts: int = 0
    round_attempts: int = field(default=0, name="tries")
    round_began: int = field(default=0, name="trying_since")
    in_doubt: bool = False  # an attempt may have reached the provider
    dedupes_until: int = 0  # the provider would recognise a repeat until then
    search: Search | None = None

    # In the outbox.
    due: int = 0  # when to judge it next
    not_before: int = 0  # a back-off, which nothing cuts short
    deadline: int = 0
    deferred_by: dict[str, int] = field(default={}, name="held_by")  # policy -> when it first did
    rank: str = ""  # an id that sorts where the message queues, if its own does not
    queues: list[str] = field(default=[], name="lanes")  # shared with other recipients; left once admitted
    own_queues: list[str] = field(default=[], name="own_lanes")  # left once settled, which keeps their order
    joined: str = ""  # sorts like an id: when its client's turn began in the second of its `queues`
    backlog: str = ""  # the ledger that counts it among its recipient's, while it is deferred
    ignore_limits: bool = False

    # In the store.
    revision: int = 0  # whoever holds an older one has lost the message, and must leave it alone
    updated: int = 0
    expires: int = 0
    has_request: bool = False

    @property
    def asked_at(self) -> int:
        """By its caller, or by an operator."""
        return created_at(self.rank or self.id)

    @property
    def position(self) -> str:
        return position(self.priority, self.rank, self.id)

    @property
    def members(self) -> dict[str, str]:
        """Each of its queues, with what stands for it there."""
        shared = dict.fromkeys(self.queues[1:], position(self.priority, self.joined, self.id))
        return dict.fromkeys((*self.queues[:1], *self.own_queues), self.position) | shared

    @property
    def is_sought(self) -> bool:
        """The gateway is still looking for it at the provider."""
        return self.status is UNKNOWN and self.search is not None and self.search.due > 0

    @property
    def will_be_settled(self) -> bool:
        """It is unknown, and the gateway means to send it again if the provider does not have it."""
        return self.search is not None and self.search.may_resend and self.is_sought

    @property
    def is_unanswered(self) -> bool:
        """The provider may have it, under an id that is not known."""
        return not self.provider_id and (self.in_doubt or self.status is SENDING or self.status is SENT)

    @property
    def caller(self) -> str:
        return caller_name(self.client, self.credential)

    @property
    def shown_receipt(self) -> str:
        return self.receipt if self.receipt in RECEIPTS else ""

    @property
    def campaign(self) -> str:
        return self.fields.get("campaign", "")


def caller_name(client: str, credential: str) -> str:
    """What the field `client` holds."""
    return client or credential[:8]


def position(priority: int, rank: str, message_id: str) -> str:
    """A member of a queue. They sort by priority, then by rank, which is an id or the start of one."""
    return band(priority) + (f"{rank} {message_id}" if rank else message_id)


def band(priority: int) -> str:
    """What starts a position. An id starts with a hex digit, which sorts between these two marks."""
    return f"!{9999 - priority:05d} " if priority > 0 else f"~{-priority:05d} " if priority else ""


def id_at(position: str) -> str:
    return position[-36:]
