"""A request, as an adapter understands it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from msgspec import Struct

from gateway.wire import Request


class Call(Struct, kw_only=True):
    request: Request
    operation: str
    is_unknown: bool = False  # a write that is in no table, and so may send something uncounted
    body: Any = None  # parsed, where the adapter had to read it
    account: str = ""
    channel: str = ""
    line: str = ""
    campaign: str = ""
    fields: Mapping[str, str] = {}  # the adapter's own, and a default for `class`

    recipients: Sequence[str] = ()  # normalised, each once
    users: Collection[str] = ()  # those recipients that stand for a user, who may have several devices
    known_as: str = ""  # the provider's own id for a sole recipient, where the request gives both
    audience: str = ""  # set when there are recipients the request does not name; equal audiences, equal text
    copies: int = 1  # deliveries for each recipient or device
    repeats: Mapping[str, int] = {}  # messages for each recipient who has several in one batch
    has_results: bool = False  # its answer has one for each message, which clients pair by position
    has_links: bool = False  # its answer may have some that would lead the client past the gateway
    weight: int = 1  # what one attempt takes from a rate
    segments: int = 0  # of an SMS, where that is not its weight
    send_at: int | None = None
    send_in: int = 0  # a schedule in words, from its arrival; `with_schedule` makes it a date
    notice: int = 0  # the provider refuses a schedule that is less far ahead than this
    lifetime: int | None = None  # the request's own expiry, from its arrival or its schedule
    trimmable: bool = False
    takes_line: bool = False  # a pool may choose the line when the request names none
    reaches_opted_out: bool | None = False  # None: only the provider knows, as when a template decides
    needs_consent: Sequence[str] = ()  # addresses this call would opt back in
    subscribes: Sequence[str] = ()  # phone numbers it would subscribe, if the provider does not have them yet

    stable_body: bytes | None = None  # what a repeat has in common with it, where that is not all its body
    key: str = ""  # the caller's own key, in the provider's field
    dedupes_for: int = 0  # how long a repeat of the keyed request is harmless
    is_retry: bool = False  # it carries an SDK's retry marker
    buckets: Sequence[str] = ()  # the provider's limits it draws on; a 429 is blamed on the first
    reference: str = ""  # the id of an earlier message, which may be one that the gateway gave out
    # It goes to that message's recipients, on its line. `audience` stands if the message is not found.
    follows: bool = False
    supersedes: bool = False  # the provider knows `reference` too, and only the latest call about it holds
    can_be_followed: bool = False  # a later call may name this send, and no recipient
