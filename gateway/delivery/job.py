"""One request's journey through this process, from its arrival or its turn in the outbox to its answer."""

import asyncio
from collections.abc import Sequence
from hashlib import sha256
from itertools import repeat
from typing import Literal

from jmespath.exceptions import JMESPathError
from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import NEVER
from gateway.delivery import expiry
from gateway.delivery.context import Context, Route
from gateway.delivery.message import UNKNOWN, Message, created_at
from gateway.delivery.people import contacts
from gateway.delivery.waiting import Ticket
from gateway.providers import bodies
from gateway.providers.base import KEPT_OPERATIONS, SAFE_TO_REPEAT, Call
from gateway.wire import Headers, Request, Response, Unreadable, header_text

LONGEST_FIELD = 200
LONGEST_KEY = 255

LABEL_HEADERS = {"class": "Sendgate-Class", "campaign": "Sendgate-Campaign"}
_CONSENT_HEADER = "Sendgate-Consent"


class Job(Struct, kw_only=True, eq=False):
    id: str
    route: Route
    call: Call
    fields: dict[str, str]
    scope: str
    tags: Sequence[str]  # of `call.recipients`
    credential: str
    arrived: int
    ticket: Ticket
    # The gateway's own reads yield to everybody: they never wait and are never retried.
    origin: Literal["caller", "outbox", "gateway"] = "caller"
    logged: bool = False
    can_keep: bool = False  # the outbox may take it
    consent: str = ""

    repeat: str = ""  # the tag under which its repeats are recognised
    fingerprint: str = ""
    keyed_by: Literal["header", "provider", ""] = ""
    key: str = ""  # for the provider
    repeats: str = ""  # the message it was found to repeat

    audience: int | None = None
    subscribers: int | None = None
    cost_is_guessed: bool = False
    message: Message | None = None  # once admitted
    answer: Response | None = None  # to the latest attempt
    has_connection: bool = False
    caller_gone: bool = False
    is_judged: bool = False  # no admission is pending, so it is known whether it repeats a message
    followers: list[asyncio.Future[None]] = []

    @property
    def asked_at(self) -> int:
        return created_at(self.message.place if self.message else self.id)

    @property
    def expires_at(self) -> int:
        return NEVER if self.call.lifetime is None else expiry.expires_at(self.call, self.asked_at)

    @property
    def is_retry(self) -> bool:
        return self.message is not None and self.message.tries > 0

    @property
    def is_fresh(self) -> bool:
        """Nothing has been promised or attempted, so a refusal is the whole answer."""
        return self.origin != "outbox" and (self.message is None or self.message.status is UNKNOWN)

    async def finished(self) -> None:
        self.followers.append(done := asyncio.get_running_loop().create_future())
        await done

    def release_followers(self) -> None:
        for follower in self.followers:
            if not follower.done():
                follower.set_result(None)


def from_request(ctx: Context, route: Route, request: Request) -> Job:
    """Raises Unreadable. The gateway's own headers are taken off the request."""
    headers, adapter, vault, labels = request.headers, route.adapter, ctx.vault, {}
    for name, header in LABEL_HEADERS.items():
        if header in headers and (label := _take(headers, header)):
            labels[name] = label
    consent = _take(headers, _CONSENT_HEADER) if _CONSENT_HEADER in headers else ""
    call, now = adapter.read(request), ctx.clock.now()
    secrets = "\n".join(map(headers.get, adapter.credential_headers, repeat("")))
    job = Job(
        id=ctx.ids.next(now),
        route=route,
        call=call,
        fields=_fields(route, call) | labels,
        scope=(scope := adapter.scope(call.account)),
        tags=contacts.tags_of(vault, scope, call.recipients),
        credential=vault.tag(secrets),
        arrived=now,
        ticket=ctx.room.ticket(),
        can_keep=call.operation in KEPT_OPERATIONS,
        consent=consent,
    )
    may_have_key = "Idempotency-Key" in headers and (job.can_keep or request.method not in SAFE_TO_REPEAT)
    header_key = _idempotency_key(headers) if may_have_key else ""
    if not (job.can_keep or header_key):
        return job

    job.logged = True
    whose = f"{route.name}\n{job.credential}\n{call.account}\n"
    what, content = f"{request.method} {request.path}?{request.query}\n", request.content()
    job.fingerprint = vault.tag(whose + what, content)
    if header_key:
        job.keyed_by, job.repeat = "header", vault.tag(f"{whose}header {header_key}")
        # From the request alone, so that even a gateway that has lost its store derives the same key.
        job.key = call.key or _derived_key(f"{secrets}\n{header_key}\n{what}", content)
    elif call.key:
        job.keyed_by, job.repeat, job.key = "provider", vault.tag(f"{whose}provider {call.key}"), call.key
    else:
        job.repeat, job.key = job.fingerprint, provider_key(job.id)
    return job


def from_outbox(ctx: Context, route: Route, message: Message, request: Request) -> Job:
    call = route.adapter.read(request)
    if call.follows:
        call = following(call, message)
    return Job(
        id=message.id,
        route=route,
        call=call,
        fields=_fields(route, call) | message.fields | {"line": call.line},
        scope=(scope := route.adapter.scope(call.account)),
        tags=contacts.tags_of(ctx.vault, scope, call.recipients),
        credential=message.credential,
        arrived=ctx.clock.now(),
        ticket=ctx.room.ticket(),
        origin="outbox",
        logged=True,
        can_keep=True,
        key=message.key,
        message=message,
    )


def following(call: Call, earlier: Message) -> Call:
    """The call, with the recipients and the line of the message that it is about."""
    if not earlier.recipients:
        return call
    line = call.line or earlier.fields.get("line", "")
    return replace(call, recipients=earlier.recipients, line=line, audience="", takes_line=False)


def provider_key(message_id: str) -> str:
    """As a version 4 UUID, the only form that every provider's documents have allowed."""
    return f"{message_id[:14]}4{message_id[15:]}"


def _derived_key(text: str, content: bytes) -> str:
    digits = sha256(text.encode(errors="surrogatepass") + content).hexdigest()
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-8{digits[17:20]}-{digits[20:32]}"


def _take(headers: Headers, name: str) -> str:
    values = {header_text(value.strip()) for value in headers.popall(name)}
    if len(values) > 1:
        raise Unreadable(f"{name} is repeated with different values")
    if len(value := values.pop()) > LONGEST_FIELD:
        raise Unreadable(f"{name} is longer than {LONGEST_FIELD} characters")
    return value


def _idempotency_key(headers: Headers) -> str:
    given = {value.strip().removeprefix('"').removesuffix('"') for value in headers.getall("Idempotency-Key")}
    if len(given) > 1:
        raise Unreadable("Idempotency-Key is repeated with different values")
    if len(key := given.pop()) > LONGEST_KEY:
        raise Unreadable(f"Idempotency-Key is longer than {LONGEST_KEY} characters")
    return key


def _fields(route: Route, call: Call) -> dict[str, str]:
    fields = {
        "upstream": route.name,
        "operation": call.operation,
        "direction": "outbound",
        "channel": call.channel,
        "account": call.account[:LONGEST_FIELD],
        "line": call.line,
        "campaign": call.campaign[:LONGEST_FIELD],
        **call.fields,
    }
    if route.extractors:
        query = {name: values[-1] for name, values in bodies.form(call.request.query).items()}
        document = {"body": call.body, "headers": call.request.headers, "query": query}
        for name, extractor in route.extractors.items():
            try:
                value = extractor.search(document)
            except (JMESPathError, TypeError, ValueError):  # a body of another shape has no such field
                continue
            if value is not None and not isinstance(value, dict | list):
                text = str(value).lower() if isinstance(value, bool) else str(value)
                fields[name] = bodies.text(text[:LONGEST_FIELD], name)
    return fields
