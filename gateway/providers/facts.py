"""What a webhook, an answer or an import can teach the gateway. Addresses and lines are normalised."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

Kind = Literal["email", "sms", "web_push", "mobile_push"]
Standing = Literal["subscribed", "unsubscribed", "never_subscribed", "awaiting_opt_in", "error"]
Aliases = Mapping[str, str]  # label -> value, of one user; the most lasting comes first
# `pending`: the provider has it, and will say more. `sent`: it has left, by a channel that confirms no delivery.
ReceiptState = Literal["pending", "sent", "undelivered", "delivered", "read"]
ReceiptReason = Literal["dead_address", "filtered", "sender_blocked", "opted_out", "other"]

UNDATED = 0  # the time of what an export says: it may be older than anything else that is known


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
    channel: str = ""  # where it was said; empty if it is about every channel
    lines: tuple[str, ...] = ()  # the names of the line it was said to; empty if it is about the account
    is_unsubscribe: bool = False  # from marketing alone, so a send with `reaches_opted_out` passes it


class GroupSeen(Struct, frozen=True):
    """These contacts are in a group chat."""

    address: str  # `group:<id>`
    members: tuple[str, ...]
    complete: bool = False  # it has no others


class Subscription(Struct, frozen=True, omit_defaults=True, gc=False):
    """One way to reach a user. It has an id, an address or both. What is not known is left out."""

    id: str = ""  # `subscription:<id>`
    address: str = ""  # a phone number, an email or `token:<push token>`
    kind: Kind | None = None
    standing: Standing | None = None
    code: int | None = None  # the provider's reason for the standing
    last_active: int = 0
    at: int | None = None  # when it had this standing

    @property
    def names(self) -> list[str]:
        """The addresses that a send could name it by."""
        return [*filter(None, (self.id, self.address))]


class UserSeen(Struct, frozen=True):
    """These aliases and subscriptions are one user's. Without aliases, the user is whoever has the subscriptions."""

    aliases: Aliases = {}
    subscriptions: tuple[Subscription, ...] = ()
    complete: bool = False  # the user has no other subscriptions


class UserDeleted(Struct, frozen=True):
    alias: str  # `label:value`


class AliasDeleted(Struct, frozen=True):
    alias: str  # any by which the user is known
    label: str  # of the one that has gone


class SubscriptionDeleted(Struct, frozen=True):
    id: str


class Receipt(Struct, frozen=True, omit_defaults=True):
    """The provider's word on a message that it has taken."""

    provider_id: str
    state: ReceiptState
    reason: ReceiptReason | None = None  # only if it is undelivered
    code: str = ""  # the provider's own, for that reason. Never free text, which may quote an address
    at: int | None = None
    address: str = ""
    line: str = ""


UserFact = UserSeen | UserDeleted | AliasDeleted | SubscriptionDeleted
Fact = Replied | Contacted | Consent | GroupSeen | UserFact
