"""What the gateway needs from a provider. An adapter is pure: bytes in, values out, no limit's number."""

import hmac
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from enum import StrEnum
from typing import Any, ClassVar

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import DAY, SECOND, from_datetime
from gateway.providers.call import Call
from gateway.providers.credentials import Credentials, basic, restated, secret_in
from gateway.providers.facts import Fact, Receipt
from gateway.providers.keywords import Keywords
from gateway.providers.lines import Lines
from gateway.providers.lookups import MessageList
from gateway.providers.reports import Reports
from gateway.providers.routes import Routes
from gateway.wire import Headers, Request, Response, Unreadable

KEPT_OPERATIONS = frozenset({"send", "event"})  # logged, keyed, and able to wait in the outbox
READS = frozenset({"GET", "HEAD", "OPTIONS"})
SAFE_TO_REPEAT = READS | {"PUT", "DELETE"}
OPT_OUT = "opt-out"  # stands where a policy's name would, in a refusal

_ABOUT_ACCOUNT = re.compile(
    rb"access denied|api[ _-]?key|unauthori[sz]ed|authenticat|credential|(app|account) is (disabled|not active)",
    re.I,
)


@dataclass(frozen=True, slots=True)
class Settings:
    region: str = "US"
    account: str = ""  # for providers whose requests do not name one
    generic: Mapping[str, Any] = field(default_factory=dict)  # the API's description, for `provider: generic`
    url_path: str = ""  # of the upstream's `url`, which the provider gets before each request's own
    keywords: Keywords = field(default_factory=Keywords)
    user_tags: tuple[str, ...] = ()  # tags whose value is a user's id


class Outcome(StrEnum):
    SENT = "sent"
    NOT_SENT = "not_sent"
    UNKNOWN = "unknown"


class Reply(Struct):
    """A provider's answer, understood."""

    outcome: Outcome
    retriable: bool = False
    limited: bool = False  # the provider refused because of one of its limits
    policy: str = ""  # the plan's name for that limit, if it is narrower than the call's first bucket
    bucket: str = ""  # which of the call's buckets that limit is, if not the first
    retry_after: str = ""  # as that header would give it, where the provider says so elsewhere
    provider_id: str = ""
    other_ids: Sequence[str] = ()  # of the rest of a batch
    line: str = ""
    facts: Sequence[Fact] = ()
    is_about_recipient: bool = False  # refused for their opt-out, or for a limit on messages to them


class Event(Struct):
    """A webhook, understood."""

    id: str  # equal for repeats of one event; empty if repeats cannot be told
    facts: Sequence[Fact] = ()
    account: str = ""
    receipts: Sequence[Receipt] = ()
    is_about_lines: bool = False  # one has changed, so the provider should be asked about them


class Unsent(Struct):
    """What a view call may be told about a message that is in the outbox, or ended there."""

    id: str  # as the caller knows it
    status: str  # deferred, sending, undeliverable, cancelled, failed or unknown
    created: int
    recipients: Sequence[str]
    line: str
    reason: str = ""
    policy: str = ""


class Handshake(Struct):
    """A provider trying a webhook's URL before it will use it."""

    answer: str
    token: str | None = None  # its proof, where it is not signed as events are


class Adapter(ABC):
    name: ClassVar[str]
    default_url: ClassVar[str]
    hosts: ClassVar[tuple[str, ...]] = ()  # its own, to which a redirect is followed; `*` is a wildcard
    routes: Routes[Any] = Routes({})
    operations: frozenset[str]
    channels: frozenset[str]  # empty: any
    own_fields: frozenset[str] = frozenset()
    sdk_timeout: ClassVar[int | None] = None  # the shortest default among the official SDKs
    longest_retry_after: ClassVar[int | None] = None  # seconds; an SDK would sleep through a longer one
    marks_retries: ClassVar[bool] = False  # an SDK says in a header that a request is a retry
    has_lines: bool = False
    reads_content: bool = True
    has_unsigned_callbacks: bool = False  # some webhooks can only be known by a token in their URL
    credential_headers: Sequence[str] = ("Authorization",)  # all that tell one caller from another
    secret_headers: Sequence[str] = ("Authorization",)
    id_headers: Sequence[str] = ()
    scheme: ClassVar[str] = "Bearer"  # before a lone secret in Authorization
    needs_credential: bool = True
    has_secret_paths: bool = False
    listings: Routes[bool] = Routes({})  # reads that show the messages of the whole account
    key_routes: Routes[bool] = Routes({})  # calls that show, make or revoke the account's secrets
    message_list: ClassVar[type[MessageList] | None] = None  # where a send whose answer was lost can be found

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.shown_url_path = settings.url_path  # less any secret
        self.routes = self.routes.under(settings.url_path)
        self.listings = self.listings.under(settings.url_path)
        self.key_routes = self.key_routes.under(settings.url_path)

    @abstractmethod
    def read(self, request: Request) -> Call:
        """Raises Unreadable for a send that cannot be counted. A route in no table is `self.unknown(request)`."""

    def unknown(self, request: Request) -> Call:
        call = self.other(request)
        call.is_unknown = request.method not in READS
        return call

    def other(self, request: Request) -> Call:
        """A call that is known to send nothing."""
        repeatable = request.method in SAFE_TO_REPEAT
        return Call(
            request=request, operation="other", account=self.settings.account, dedupes_for=DAY * repeatable
        )

    @abstractmethod
    def content(self, call: Call) -> Sequence[object]:
        """All that a person would read of it: the text first. Asked only where a policy needs it."""

    def shape(self, request: Request) -> str:
        """How a request that is in no table may be shown."""
        return self.routes.shape(request)

    def scope(self, account: str) -> str:
        """Whose opt-outs and `label:value` addresses a call or event with this account is about."""
        return f"{self.name}/{account}"

    # Credentials.

    def secrets_in(self, request: Request) -> list[str]:
        return [
            secret_in(value) for name in self.secret_headers for value in request.headers.getall(name, ())
        ]

    def secret_in_path(self, path: str) -> str:
        return ""

    def with_credentials(self, request: Request, credentials: Credentials) -> Request:
        """The request with these in place of its own, or added in the provider's usual way."""
        headers = request.headers.copy()
        for name in [each for each in self.secret_headers if each in headers] or self.secret_headers[:1]:
            usual = basic("id", "") if credentials.id and not self.id_headers else f"{self.scheme} secret"
            headers[name] = restated(headers.get(name) or usual * (name == "Authorization"), credentials)
        if credentials.id:
            for name in [each for each in self.id_headers if each in headers] or self.id_headers[:1]:
                headers[name] = credentials.id
        return replace(request, headers=headers)

    def reveals_credentials(self, request: Request) -> bool:
        """Whether the answer could hold a secret of the account's. TRACE is answered with the request itself."""
        return request.method.upper() == "TRACE" or self.key_routes.find(request) is not None

    def refuses_credential(self, response: Response) -> bool:
        """Whether the error is the account's, which every message would get, and not this message's."""
        return response.status in (401, 402) or (
            response.status == 403 and bool(_ABOUT_ACCOUNT.search(response.content() or b""))
        )

    # Edits. Each changes as few bytes as it can.

    def with_key(self, call: Call, key: str) -> Request:
        """The request, deduplicated by the provider under `key` (a UUID v4) unless the caller gave its own."""
        return call.request

    def with_line(self, call: Call, line: str) -> Request:
        raise NotImplementedError(f"{self.name} calls never set takes_line")

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        """The request for some recipients only; without `keep_key`, less the caller's own key too."""
        raise NotImplementedError(f"{self.name} calls never set trimmable")

    def with_schedule(self, call: Call, send_at: int) -> Request:
        raise NotImplementedError(f"{self.name} calls never set send_in")

    def without_schedule(self, call: Call) -> Request:
        """The request, to be sent at once: its `send_at` passed while the gateway held it."""
        return call.request

    def with_lifetime(self, call: Call, left: int) -> Request:
        """The request, with what is left of its `lifetime`."""
        return call.request

    def with_reference(self, call: Call, provider_id: str) -> Request:
        """The request, with the provider's id in place of `reference`. By default that is in the path or query."""
        given, request = re.compile(re.escape(call.reference), re.IGNORECASE), call.request
        # The id is the last thing in a path that could look like it: a broadcast's id can equal its campaign's.
        if found := list(given.finditer(request.path)):
            start, end = found[-1].span()
            return replace(request, path=request.path[:start] + provider_id + request.path[end:])
        return replace(request, query=given.sub(lambda _: provider_id, request.query))

    # Answers from the provider.

    def judge(self, call: Call, response: Response) -> Reply:
        """By status alone. Adapters refine this with what the body says."""
        status = response.status
        if status < 300:
            return Reply(Outcome.SENT)
        if status == 429:
            return Reply(Outcome.NOT_SENT, retriable=True, limited=True)
        if status == 503 and "Retry-After" in response.headers:
            return Reply(Outcome.NOT_SENT, retriable=True)
        if status >= 500 or status == 408:
            return Reply(Outcome.UNKNOWN, retriable=True)
        if status == 303 and call.request.method not in READS:  # it was acted on, in a way that is not told
            return Reply(Outcome.UNKNOWN)
        # A redirect or 304 is the whole answer to a read, but no proof that a write was taken.
        return Reply(
            Outcome.SENT if status < 400 and call.request.method in ("GET", "HEAD") else Outcome.NOT_SENT
        )

    # Answers of the gateway's own, in the provider's shape.

    @abstractmethod
    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        """Worded so that the provider's SDKs raise promptly. `Retry-After` (seconds) is added by the caller."""

    def refusal(self, call: Call, status: int, reason: str, retry_after: int | None, policy: str) -> Response:
        """An error about a call that was read. `policy` is OPT_OUT, or a policy's name less its upstream's."""
        return self.error(status, reason, retry_after)

    def public_id(self, call: Call, message_id: str) -> str:
        """A message's id (a UUID) in the form this provider's SDKs expect."""
        return message_id

    @abstractmethod
    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        """A success, for a message the gateway keeps."""

    @abstractmethod
    def viewed(self, call: Call, message: Unsent) -> Response:
        """The answer to any call whose `reference` is a message that the provider never got."""

    def completed(self, call: Call, response: Response, trimmed: Sequence[Unsent]) -> Response:
        """The answer to what was left of a call that `has_results`, with results for its trimmed parts too."""
        return response

    def relinked(self, call: Call, response: Response) -> Response:
        """The answer to a call that `has_links`, with links that lead through the gateway."""
        return response

    # The gateway's own questions.

    def reports(self, account: str, api_key: str, organization_key: str) -> Reports | None:
        """None if the provider can be asked neither for its audience nor for what it has delivered."""
        return None

    def lines(self) -> Lines | None:
        """None if the provider cannot be asked about its lines."""
        return None

    # Webhooks.

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        """Whether the request proves the secret, or None if it carries no proof at all."""
        return None

    def handshake(self, request: Request) -> Handshake | None:
        return None

    def read_webhook(self, request: Request) -> Event:
        raise Unreadable(f"{self.name} has no webhooks", 404)

    def webhook_received(self) -> Response:
        """The answer to a webhook that is not relayed."""
        return Response(200, Headers())


def same_secret(given: str, expected: str) -> bool:
    """In constant time. An empty secret matches nothing."""
    return bool(expected) and hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def retry_after(response: Response, now: int, otherwise: str = "") -> int:
    """How long the provider asked to be left alone, from seconds or a date; 0 if it did not."""
    value = response.headers.get("Retry-After", otherwise).strip()
    if not value:
        return 0
    try:
        span = round(float(value) * SECOND)
    except (ValueError, OverflowError):
        try:
            span = from_datetime(parsedate_to_datetime(value)) - now
        except (ValueError, OverflowError):
            return 0
    return min(max(span, 0), 30 * DAY)
