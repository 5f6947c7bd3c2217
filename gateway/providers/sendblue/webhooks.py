"""Sendblue's webhooks: inbound messages and the status of outbound ones."""

import hmac
import re
from typing import Any

from gateway.addresses import normalise
from gateway.clock import MINUTE, SECOND
from gateway.providers.base import Event, Settings, same_secret
from gateway.providers.bodies import flag, json_object, lenient_text
from gateway.providers.facts import Consent, Fact, Receipt, ReceiptReason, ReceiptState, Replied
from gateway.providers.moments import moment
from gateway.providers.sendblue import groups
from gateway.wire import Request

SIGNATURE_LASTS = 5 * MINUTE

_ABOUT_LINES = re.compile(rb"line[._](blocked|assigned|unassigned|status)", re.IGNORECASE)
_TIMESTAMP = re.compile(r"[0-9]{1,12}")
_STATES: dict[str, ReceiptState] = {
    "DELIVERED": "delivered",
    "READ": "read",
    "ERROR": "undelivered",
    "DECLINED": "undelivered",
}
_STATUS_UNKNOWN = "10002"


def authenticate(request: Request, secret: str, now: int) -> bool | None:
    if (signature := request.headers.get("X-Sendblue-Signature")) is not None:
        return bool(secret) and _is_signed(request.body, signature, secret, now)
    if (given := request.headers.get("sb-signing-secret")) is not None:
        return same_secret(given, secret)
    return None


def _is_signed(body: bytes, signature: str, secret: str, now: int) -> bool:
    parts = [part.strip().partition("=")[::2] for part in signature.split(",")]
    timestamp = dict(parts).get("t", "")
    if not _TIMESTAMP.fullmatch(timestamp) or abs(int(timestamp) * SECOND - now) > SIGNATURE_LASTS:
        return False
    expected = hmac.new(secret.encode(), f"{timestamp}.".encode() + body, "sha256").hexdigest()
    return any(name == "v1" and same_secret(value.lower(), expected) for name, value in parts)


def read(request: Request, settings: Settings) -> Event:
    body = json_object(request)
    handle, status = lenient_text(body, "message_handle"), lenient_text(body, "status").upper()
    # The payloads of these are not published, so nothing is read from one but that it came.
    if not handle and _ABOUT_LINES.search(request.query.encode(errors="replace") + request.content()):
        return Event("", (), settings.account, is_about_lines=True)
    outbound = body.get("is_outbound")
    if not flag(outbound) and (status == "RECEIVED" or outbound is False):
        return Event(handle, _inbound(body, settings), settings.account)
    facts = _outbound(body, settings.region)
    if not (handle and status):
        return Event(handle and f"{handle}/", facts, settings.account)
    # Every update about one message has the same handle.
    return Event(f"{handle}/{status}", facts, settings.account, [_receipt(body, status, settings.region)])


def says_opted_out(message: object) -> bool:
    """Of an answer or a webhook. In a group it cannot be told who is meant."""
    if not isinstance(message, dict) or message.get("group_id"):
        return False
    return flag(message.get("opted_out")) or message.get("error_key") == "OPTED_OUT"


def _inbound(body: dict[str, Any], settings: Settings) -> list[Fact]:
    region = settings.region
    contact = normalise(lenient_text(body, "from_number") or lenient_text(body, "number"), region)
    line = normalise(lenient_text(body, "sendblue_number") or lenient_text(body, "to_number"), region)
    at = moment(lenient_text(body, "date_sent"))
    facts: list[Fact] = [Replied(contact, line, at)] if contact else []
    if group := lenient_text(body, "group_id"):
        members = groups.in_message(body, line, region, is_current=True)
        return [*facts, Replied(f"group:{group}", line, at), *members]
    if not contact:
        return []

    # The text that comes with a card was written by its app, not by the contact.
    opted_out = None if body.get("app_card") else settings.keywords.opts_out(lenient_text(body, "content"))
    if opted_out is None and says_opted_out(body):
        opted_out = True
    if opted_out is not None:
        facts.append(Consent(contact, opted_out, at, lines=(line,) if line else ()))
    return facts


def _outbound(body: dict[str, Any], region: str) -> list[Fact]:
    contact = normalise(lenient_text(body, "number") or lenient_text(body, "to_number"), region)
    if contact and says_opted_out(body):
        return [Consent(contact, True, moment(lenient_text(body, "date_sent")))]
    # A receipt can come days after its message, so its list of members may lack newer ones.
    line = normalise(lenient_text(body, "from_number"), region)
    return groups.in_message(body, line, region, is_current=False)


def _receipt(body: dict[str, Any], status: str, region: str) -> Receipt:
    state, code = _STATES.get(status, "pending"), lenient_text(body, "error_code")
    if status == "SENT" and (
        flag(body.get("was_downgraded")) or lenient_text(body, "service").upper() == "SMS"
    ):
        state = "sent"  # no DELIVERED follows an SMS
    elif state == "undelivered" and code == _STATUS_UNKNOWN:
        state = "pending"
    reason: ReceiptReason | None = None
    if state == "undelivered":  # Sendblue has no code for a dead address, filtering or a flagged line
        reason = "opted_out" if says_opted_out(body) else "other"
    contact = lenient_text(body, "number") or lenient_text(body, "to_number")
    return Receipt(
        lenient_text(body, "message_handle"),
        state,
        reason,
        (code or lenient_text(body, "error_key")) if reason else "",
        moment(lenient_text(body, "date_updated")),
        "" if body.get("group_id") else normalise(contact, region),
        normalise(lenient_text(body, "from_number"), region),
    )
