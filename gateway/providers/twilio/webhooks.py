"""Twilio's webhooks: inbound messages and status callbacks, signed together with their URL."""

import hmac
import re
from base64 import b64encode
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from typing import Any
from urllib.parse import unquote, urlsplit

from gateway.providers import bodies
from gateway.providers.base import Event, Settings, same_secret
from gateway.providers.bodies import lenient_text
from gateway.providers.facts import (
    Consent,
    Fact,
    Receipt,
    ReceiptReason,
    ReceiptState,
    Replied,
    Subscription,
    UserSeen,
)
from gateway.providers.keywords import Keywords
from gateway.providers.twilio.consents import OPT_OUT_CODES
from gateway.providers.twilio.names import address, is_toll_free, lines, sid
from gateway.wire import Request, Unreadable

_TAPS = ("ButtonPayload", "ButtonText", "ListId", "ListTitle")
_DIGESTS = {"HMAC_SHA1": "sha1", "HMAC_SHA256": "sha256"}
# Escapes that leave a query's meaning alone, unlike those of & = + ; # and %. An encoder treats each group alike.
_NEEDLESS_ESCAPES = [
    re.compile("|".join(f"%{ord(mark):X}" for mark in marks), re.IGNORECASE)
    for marks in ("'", "@:", "!$()*,/?~")
]
_STATES: dict[str, ReceiptState] = {
    "delivered": "delivered",
    "partially_delivered": "delivered",
    "read": "read",
    "undelivered": "undelivered",
    "failed": "undelivered",
}
# 30003 and 30004 can each mean several of these.
_REASONS: dict[str, ReceiptReason] = {
    **dict.fromkeys(("21211", "21635", "30005", "30006"), "dead_address"),
    **dict.fromkeys(("30007", "30450"), "filtered"),
    **dict.fromkeys(("30002", "30032", "30034"), "sender_blocked"),
    **dict.fromkeys(OPT_OUT_CODES, "opted_out"),
}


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
    """Twilio signs the URL sometimes with its port and sometimes without, and before it escapes punctuation."""
    parts = urlsplit(url)._replace(fragment="")
    host = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
    port = parts.port or (443 if parts.scheme == "https" else 80)
    queries = {parts.query}
    for escapes in _NEEDLESS_ESCAPES:
        queries |= {escapes.sub(lambda found: unquote(found[0]), query) for query in queries}
    return [
        parts._replace(netloc=netloc, query=query).geturl()
        for netloc in (host, f"{host}:{port}")
        for query in queries
    ]


def read(request: Request, settings: Settings) -> Event:
    field = partial(lenient_text, _fields(request))
    message = field("MessageSid") or field("SmsSid")
    status = (field("MessageStatus") or field("SmsStatus")).lower()
    account, region = sid(field("AccountSid")), settings.region
    if status in ("", "received") and (message or field("Body")):
        return Event(message, _inbound(field, settings), account)

    channel, contact = address(field("To"), region)
    facts = []
    if contact and field("ErrorCode") in OPT_OUT_CODES:
        names = lines(field("MessagingServiceSid"), field("From"), region)
        facts.append(Consent(contact, True, channel=channel, lines=names))
    if not message:
        return Event("", facts, account)
    state = _STATES.get(status, "pending")
    code = field("ErrorCode") if state == "undelivered" else ""
    reason = _REASONS.get(code, "other") if state == "undelivered" else None
    receipt = Receipt(message, state, reason, code, address=contact, line=address(field("From"), region)[1])
    # Every update about one message has the same sid.
    return Event(f"{message}/{status}", facts, account, [receipt])


def _fields(request: Request) -> dict[str, Any]:
    if request.body and bodies.is_json(request):
        return bodies.json_object(request)
    return {name: values[0] for name, values in bodies.form(request.content() or request.query).items()}


def _inbound(field: Callable[[str], str], settings: Settings) -> list[Fact]:
    region = settings.region
    channel, contact = address(field("From"), region)
    if not contact:
        return []
    # WhatsApp also gives the person an id, which a send may use in place of their number.
    _, user_id = address(field("ExternalUserId"), region)
    contacts = [contact, user_id] if user_id not in ("", contact) else [contact]
    # A send's line is its number or else its service, and the reply does not say which was used.
    names = lines(field("MessagingServiceSid"), field("To"), region)

    facts: list[Fact] = []
    if len(contacts) > 1:
        facts.append(UserSeen(subscriptions=tuple(Subscription(address=each) for each in contacts)))
    facts += [Replied(each, line, channel=channel) for each in contacts for line in names or ("",)]
    if (
        opted_out := _opts_out(field, channel, address(field("To"), region)[1], settings.keywords)
    ) is not None:
        facts += [Consent(each, opted_out, channel=channel, lines=names) for each in contacts]
    return facts


def _opts_out(field: Callable[[str], str], channel: str, number: str, keywords: Keywords) -> bool | None:
    verdict = field("OptOutType").upper()  # Twilio's own, which knows the account's keywords
    if verdict == "START" and is_toll_free(number):  # the carriers keep this block, and go by fewer words
        return False if keywords.opts_out(field("Body")) is False else None
    if verdict:
        return {"STOP": True, "START": False}.get(verdict)
    if any(map(field, _TAPS)) or field("MessageType") in ("button", "interactive"):
        return None  # the body is a label of the sender's choosing
    is_long_code = channel == "sms" and number.startswith("+") and not is_toll_free(number)
    return keywords.opts_out(field("Body"), also_start=("yes",) if is_long_code else ())
