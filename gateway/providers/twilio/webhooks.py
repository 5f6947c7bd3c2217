"""Twilio's webhooks: inbound messages and status callbacks, signed together with their URL."""

import hmac
from base64 import b64encode
from hashlib import sha256
from typing import Any
from urllib.parse import urlsplit

from gateway.addresses import normalise
from gateway.providers import bodies
from gateway.providers.base import Event, same_secret
from gateway.providers.bodies import lenient_text
from gateway.providers.facts import Consent, Fact, Replied
from gateway.providers.keywords import START, opts_out
from gateway.providers.twilio.names import address, sid
from gateway.wire import Request, Unreadable

OPTED_OUT = "21610"

_DIGESTS = {"HMAC_SHA1": "sha1", "HMAC_SHA256": "sha256"}


def authenticate(request: Request, secret: str, url: str) -> bool | None:
    if (signature := request.headers.get("X-Twilio-Signature")) is None:
        return None
    settings = request.headers.get("X-Twilio-Webhooks-Signature-Settings", "").replace(" ", "")
    algorithm = dict(part.partition("=")[::2] for part in settings.split(",")).get("algorithm")
    digest = _DIGESTS.get((algorithm or "HMAC_SHA1").upper())
    try:
        fields, urls = _signed_fields(request, url), _spellings(url)
    except (Unreadable, ValueError):
        return False
    if not secret or digest is None or fields is None:
        return False
    macs = (hmac.digest(secret.encode(), (each + fields).encode(errors="replace"), digest) for each in urls)
    return any(same_secret(signature, b64encode(mac).decode()) for mac in macs)


def _signed_fields(request: Request, url: str) -> str | None:
    """What follows the URL in the signed text; None if the signature would not cover the body."""
    if body_hash := bodies.only(bodies.form(urlsplit(url).query), "bodySHA256"):
        return "" if same_secret(body_hash, sha256(request.body).hexdigest()) else None
    if request.body and bodies.is_json(request):
        return None
    fields = bodies.form(request.content())
    return "".join(name + value for name in sorted(fields) for value in sorted(set(fields[name])))


def _spellings(url: str) -> list[str]:
    """Twilio signs the URL sometimes with its port and sometimes without."""
    parts = urlsplit(url)._replace(fragment="")
    host = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
    port = parts.port or (443 if parts.scheme == "https" else 80)
    return [parts._replace(netloc=netloc).geturl() for netloc in (host, f"{host}:{port}")]


def read(request: Request, region: str) -> Event:
    fields = _fields(request)
    message = lenient_text(fields, "MessageSid") or lenient_text(fields, "SmsSid")
    status = (lenient_text(fields, "MessageStatus") or lenient_text(fields, "SmsStatus")).lower()
    account = sid(lenient_text(fields, "AccountSid"))
    if status in ("", "received") and (message or "Body" in fields):
        return Event(message, _inbound(fields, region), account)

    _, contact = address(lenient_text(fields, "To"), region)
    opted_out = contact and lenient_text(fields, "ErrorCode") == OPTED_OUT
    # Every update about one message has the same sid.
    return Event(message and f"{message}/{status}", [Consent(contact, True)] if opted_out else [], account)


def _fields(request: Request) -> dict[str, Any]:
    if request.body and bodies.is_json(request):
        return bodies.json_object(request)
    return {name: values[0] for name, values in bodies.form(request.content() or request.query).items()}


def _inbound(fields: dict[str, Any], region: str) -> list[Fact]:
    channel, contact = address(lenient_text(fields, "From"), region)
    if not contact:
        return []
    # A send's line is its number or else its service, and the reply does not say which was used.
    _, number = address(lenient_text(fields, "To"), region)
    service = normalise(lenient_text(fields, "MessagingServiceSid"), region)
    lines = [service, number] if service else [number]
    facts: list[Fact] = [Replied(contact, line, channel=channel) for line in lines]

    if verdict := lenient_text(fields, "OptOutType").upper():  # it knows the account's own keywords
        opted_out = {"STOP": True, "START": False}.get(verdict)
    else:
        opted_out = opts_out(lenient_text(fields, "Body"), START | {"yes"})
    return facts if opted_out is None else [*facts, Consent(contact, opted_out)]
