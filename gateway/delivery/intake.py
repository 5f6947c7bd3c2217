"""Reading a request into a job."""

from collections.abc import Callable, Mapping
from hashlib import sha256
from itertools import repeat

from jmespath.exceptions import JMESPathError
from msgspec.structs import replace
from multidict import istr

from gateway.addresses import country_of
from gateway.clients import TOKEN_HEADER
from gateway.config.model import MessageClass
from gateway.config.units import parse_duration
from gateway.delivery import expiry
from gateway.delivery.job import Identity, Job
from gateway.message.ids import provider_key
from gateway.message.record import Message, caller_name
from gateway.people import contacts
from gateway.providers import bodies
from gateway.providers.base import KEPT_OPERATIONS, SAFE_TO_REPEAT, Adapter
from gateway.providers.call import Call
from gateway.providers.content import spelled
from gateway.providers.credentials import Credentials
from gateway.providers.generic.expressions import OPTIONS
from gateway.store.vault import Vault
from gateway.upstreams import Upstream
from gateway.wire import Headers, Request, Unreadable, header_text

LONGEST_FIELD = 200
LONGEST_KEY = 255
LABEL_HEADERS = {"class": istr("Sendgate-Class"), "campaign": istr("Sendgate-Campaign")}
EXPIRES_HEADER = istr("Sendgate-Expires")

_ORDINARY = MessageClass()
_CONSENT_HEADER = istr("Sendgate-Consent")
_KEY_HEADER = istr("Idempotency-Key")
_WITHHELD = Credentials("withheld")


def from_request(
    vault: Vault, upstream: Upstream, request: Request, message_id: str, now: int, client: str = ""
) -> Job:
    """Raises Unreadable. The gateway's own headers are taken off the request, and so is a client's token."""
    headers, adapter, labels = request.headers, upstream.adapter, {}
    for name, header in LABEL_HEADERS.items():
        if header in headers and (label := _take(headers, header)):
            labels[name] = label
    consent = _take(headers, _CONSENT_HEADER) if _CONSENT_HEADER in headers else ""
    lifetime = _lifetime(_take(headers, EXPIRES_HEADER)) if EXPIRES_HEADER in headers else 0
    headers.popall(TOKEN_HEADER, None)
    secrets = secrets_of(adapter, request)
    credential = vault.tag(secrets)
    if upstream.config.credentials and secrets.strip():  # with none, the attempt adds them in the usual form
        request = adapter.with_credentials(request, _WITHHELD)
    call = adapter.read(request)
    if call.send_in:  # or its time would move with each delay
        call = adapter.read(adapter.with_schedule(call, now + call.send_in))
    is_kept = call.operation in KEPT_OPERATIONS

    may_have_key = _KEY_HEADER in headers and (is_kept or request.method not in SAFE_TO_REPEAT)
    header_key = _idempotency_key(headers) if may_have_key else ""
    identity, key = None, ""
    if is_kept or header_key:
        # A client's repeats are still its own after its token or the provider's key has changed.
        whose = f"{upstream.name}\n{client or credential}\n{call.account}\n"
        what, content = (
            f"{request.method} {request.path}?{request.query}\n",
            call.stable_body or request.content(),
        )
        fingerprint = vault.tag(whose + what, content)
        if header_key:
            identity = Identity(vault.tag(f"{whose}header {header_key}"), fingerprint, "header")
            # From the request alone, so that even a gateway that has lost its store derives the same key.
            key = call.key or _derived_key(f"{client or secrets}\n{header_key}\n{what}", content)
        elif call.key:
            identity, key = (
                Identity(vault.tag(f"{whose}provider {call.key}"), fingerprint, "provider"),
                call.key,
            )
        else:
            identity, key = Identity(fingerprint, fingerprint, ""), provider_key(message_id)

    fields, private = _fields(vault, upstream, call, labels, caller_name(client, credential))
    settings = _class_of(upstream, fields, private) if upstream.classes else _ORDINARY
    return Job(
        id=message_id,
        upstream=upstream,
        call=call,
        fields=fields,
        private=private,
        scope=(scope := upstream.scope(call.account)),
        tags=contacts.tags_of(vault, scope, call.recipients),
        credential=credential,
        client=client,
        is_anonymous=not (secrets.strip() or upstream.config.credentials),
        key=key,
        identity=identity,
        consent=consent,
        is_logged=identity is not None,
        can_defer=is_kept,
        arrived=now,
        asked_at=now,
        expires_at=expiry.expires_at(call, now, lifetime, settings.expires),
        lifetime=lifetime,
        priority=settings.priority,
        subscribers=upstream.subscribers,
    )


def from_outbox(vault: Vault, upstream: Upstream, message: Message, request: Request | None, now: int) -> Job:
    """Raises Unreadable."""
    if request is None:
        raise Unreadable("its request is no longer stored")
    call, asked_at = upstream.adapter.read(request), message.asked_at
    fields, private = _fields(vault, upstream, call, {}, message.caller)
    fields |= upstream.privacy.conceal_all(message.fields) | {"line": call.line}
    settings = _class_of(upstream, fields, private)
    job = Job(
        id=message.id,
        upstream=upstream,
        call=call,
        fields=fields,
        private=private,
        scope=(scope := upstream.scope(call.account)),
        tags=contacts.tags_of(vault, scope, call.recipients),
        credential=message.credential,
        client=message.client,
        key=message.key,
        origin="outbox",
        is_logged=True,
        can_defer=True,
        arrived=now,
        asked_at=asked_at,
        expires_at=expiry.expires_at(call, asked_at, message.lifetime, settings.expires),
        lifetime=message.lifetime,
        priority=settings.priority,
        subscribers=upstream.subscribers,
    )
    return following(job, message) if call.follows else job


def secrets_of(adapter: Adapter, request: Request) -> str:
    in_headers = "\n".join(map(request.headers.get, adapter.credential_headers, repeat("")))
    return in_headers + adapter.secret_in_path(request.path) if adapter.has_secret_paths else in_headers


def following(job: Job, earlier: Message) -> Job:
    """The job, for the recipients and on the line of the message that its call is about."""
    if not earlier.recipients:
        return job
    line = job.call.line or earlier.fields.get("line", "")
    call = replace(job.call, recipients=earlier.recipients, line=line, audience="", takes_line=False)
    return replace(job, call=call, tags=earlier.tags, fields=job.fields | {"line": line})


def resuming(job: Job, message: Message) -> Job:
    """The job, as a further round of a message that was asked for earlier."""
    settings, asked_at = _class_of(job.upstream, job.fields, job.private), message.asked_at
    expires_at = expiry.expires_at(job.call, asked_at, message.lifetime, settings.expires)
    return replace(job, id=message.id, key=message.key, asked_at=asked_at, expires_at=expires_at)


def _class_of(upstream: Upstream, fields: Mapping[str, str], private: Mapping[str, str]) -> MessageClass:
    return upstream.classes.get((private.get("class") or fields.get("class", "")).lower(), _ORDINARY)


def _lifetime(text: str) -> int:
    try:
        if span := parse_duration(text):
            return span
        raise ValueError("must be longer than 0")
    except ValueError as error:
        raise Unreadable(f"{EXPIRES_HEADER} {error}") from None


def _derived_key(text: str, content: bytes) -> str:
    digits = sha256(text.encode("utf-8", "surrogatepass") + content).hexdigest()
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-8{digits[17:20]}-{digits[20:32]}"


def _take(headers: Headers, name: str) -> str:
    return _only(name, headers.popall(name), header_text, LONGEST_FIELD)


def _idempotency_key(headers: Headers) -> str:
    return _only(_KEY_HEADER, headers.getall(_KEY_HEADER), _unquoted, LONGEST_KEY)


def _unquoted(value: str) -> str:
    return value.removeprefix('"').removesuffix('"')


def _only(name: str, values: list[str], read: Callable[[str], str], longest: int) -> str:
    value = read(values.pop().strip())
    for other in values:
        if read(other.strip()) != value:
            raise Unreadable(f"{name} is repeated with different values")
    if len(value) > longest:
        raise Unreadable(f"{name} is longer than {longest} characters")
    return value


def _fields(
    vault: Vault, upstream: Upstream, call: Call, labels: dict[str, str], client: str
) -> tuple[dict[str, str], dict[str, str]]:
    """As they may be stored and shown; and apart from them, what the concealed ones stand for."""
    fields = {
        "upstream": upstream.name,
        "operation": call.operation,
        "direction": "outbound",
        "channel": call.channel,
        "account": call.account[:LONGEST_FIELD],
        "line": call.line,
        "campaign": call.campaign[:LONGEST_FIELD],
        **call.fields,
    }
    if "client" in upstream.optional_fields:
        fields["client"] = client
    if "country" in upstream.optional_fields and len(countries := set(map(country_of, call.recipients))) == 1:
        fields["country"] = countries.pop()  # for the log; policies look at each recipient
    if "content" in upstream.optional_fields and (text := spelled(upstream.adapter.content(call))):
        fields["content"] = "#" + vault.tag(f"content\n{text}")
    if not upstream.privacy.watched:
        return fields | labels, {}
    fields |= _declared_fields(upstream, call) | labels
    shown = upstream.privacy.conceal_all(fields)
    return shown, {name: value for name, value in fields.items() if shown[name] != value}


def _declared_fields(upstream: Upstream, call: Call) -> dict[str, str]:
    if not upstream.extractors:
        return {}
    query = {name: values[-1] for name, values in bodies.form(call.request.query).items()}
    document, fields = {"body": call.body, "headers": call.request.headers, "query": query}, {}
    for name, extractor in upstream.extractors.items():
        try:
            value = extractor.search(document, OPTIONS)
        except (JMESPathError, TypeError, ValueError):  # a body of another shape has no such field
            continue
        if value is not None and not isinstance(value, dict | list):
            text = str(value).lower() if isinstance(value, bool) else str(value)
            fields[name] = bodies.text(text[:LONGEST_FIELD], name)
    return fields
