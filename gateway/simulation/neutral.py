"""Calls and webhooks in no provider's shape: only what an adapter understood of them.

A recording holds these, so a field that no adapter reads cannot reach it. Policy tests use them for what
their shorthand cannot say in a provider's own words.
"""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from gateway.providers.base import Adapter, Event, Outcome, Reply
from gateway.providers.call import Call
from gateway.providers.credentials import Credentials
from gateway.providers.facts import (
    AliasDeleted,
    Consent,
    Contacted,
    Fact,
    GroupSeen,
    Replied,
    SubscriptionDeleted,
    UserDeleted,
    UserSeen,
)
from gateway.wire import Request, Response, Unreadable, json_response

PATH = "/_sendgate/call"
CREDENTIALS = Credentials("simulated")
WEBHOOK_KEY = "sendgate"
RETRY_HEADER = "Sendgate-Is-Retry"  # not in the body, which a retry shares with its first try


def field_header(name: str) -> str:
    """In a simulation, this header gives a declared field its value."""
    return f"Sendgate-Field-{name}"


class NeutralConsent(Consent, frozen=True):
    """A recording that does not say was made when `reaches_opted_out` passed every opt-out."""

    is_unsubscribe: bool = True


class NeutralFact(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """Only one member is set, and its name says which kind of fact it is."""

    replied: Replied | None = None
    contacted: Contacted | None = None
    consent: NeutralConsent | None = None
    group_seen: GroupSeen | None = None
    user_seen: UserSeen | None = None
    user_deleted: UserDeleted | None = None
    alias_deleted: AliasDeleted | None = None
    subscription_deleted: SubscriptionDeleted | None = None


def _facts(wrapped: Sequence[NeutralFact]) -> list[Fact]:
    return [fact for each in wrapped for fact in astuple(each) if fact]


class NeutralEvent(Struct, omit_defaults=True, forbid_unknown_fields=True):
    facts: list[NeutralFact]
    id: str = ""
    account: str = ""


class NeutralCall(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """Each member but the last two means what it does in `Call`."""

    operation: str
    account: str = ""
    channel: str = ""
    line: str = ""
    fields: dict[str, str] = {}
    recipients: list[str] = []
    users: list[str] = []
    known_as: str = ""
    audience: str = ""
    copies: int = 1
    repeats: dict[str, int] = {}
    weight: int = 1
    segments: int = 0
    send_at: int | None = None
    notice: int = 0
    lifetime: int | None = None
    trimmable: bool = False
    takes_line: bool = False
    reaches_opted_out: bool | None = False
    needs_consent: list[str] = []
    subscribes: list[str] = []
    key: str = ""
    text: str = ""  # of a policy test; a recording has only its hash, among `fields`
    teaches: list[NeutralFact] = []  # once the provider has accepted it


_SHARED = NeutralCall.__struct_fields__[:-2]
_decode_call = msgspec.json.Decoder(NeutralCall).decode


def is_neutral(call: Call) -> bool:
    return call.request.path == PATH


class Interpreter:
    """A provider's adapter that also reads the neutral forms.

    A simulated provider needs neither a key nor a credential. So it is sent the very request that was just read,
    and need not read it again.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._latest: Call | None = None

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(self._adapter, name))
        return found

    def read(self, request: Request) -> Call:
        self._latest = call = self._read(request)
        return call

    def read_again(self, request: Request) -> Call:
        return self._latest if self._latest and self._latest.request is request else self._read(request)

    def _read(self, request: Request) -> Call:
        if request.path != PATH:
            return self._adapter.read(request)
        try:
            neutral = _decode_call(request.body)
        except msgspec.DecodeError as error:
            raise Unreadable(str(error)) from None
        shared = {name: getattr(neutral, name) for name in _SHARED}
        return Call(request=request, is_retry=RETRY_HEADER in request.headers, **shared)

    def content(self, call: Call) -> Sequence[object]:
        return [_decode_call(call.request.body).text] if is_neutral(call) else self._adapter.content(call)

    def with_key(self, call: Call, key: str) -> Request:
        return call.request

    def with_credentials(self, request: Request, credentials: Credentials) -> Request:
        return request if credentials is CREDENTIALS else self._adapter.with_credentials(request, credentials)

    def with_line(self, call: Call, line: str) -> Request:
        return _edited(call, line=line) if is_neutral(call) else self._adapter.with_line(call, line)

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        if not is_neutral(call):
            return self._adapter.with_recipients(call, keep, keep_key=keep_key)
        kept = [address for address in call.recipients if address in keep]
        users = [address for address in call.users if address in keep]
        return _edited(call, recipients=kept, users=users, key=call.key if keep_key else "")

    def without_schedule(self, call: Call) -> Request:
        return _edited(call, send_at=None) if is_neutral(call) else self._adapter.without_schedule(call)

    def with_lifetime(self, call: Call, left: int) -> Request:
        if is_neutral(call):
            return _edited(call, lifetime=left)
        return self._adapter.with_lifetime(call, left)

    def judge(self, call: Call, response: Response) -> Reply:
        if not is_neutral(call):
            return self._adapter.judge(call, response)
        # Only a message with a provider's id is expected to have a receipt.
        provider_id = "simulated" if call.operation == "send" else ""
        return Reply(
            Outcome.SENT, provider_id=provider_id, facts=_facts(_decode_call(call.request.body).teaches)
        )

    def public_id(self, call: Call, message_id: str) -> str:
        return message_id if is_neutral(call) else self._adapter.public_id(call, message_id)

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        return json_response(200, {}) if is_neutral(call) else self._adapter.accepted(call, public_id, now)


def read_event(document: object) -> Event:
    """Raises Unreadable."""
    try:
        event = msgspec.convert(document, NeutralEvent)
    except msgspec.ValidationError as error:
        raise Unreadable(str(error)) from None
    return Event(event.id, _facts(event.facts), event.account)


def _edited(call: Call, **changes: object) -> Request:
    return call.request.with_content(msgspec.json.encode(replace(_decode_call(call.request.body), **changes)))
