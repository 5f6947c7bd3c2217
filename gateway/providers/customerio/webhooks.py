"""Customer.io's reporting webhooks: receipts, unsubscribes and replies."""

import hmac

from gateway.addresses import normalise
from gateway.providers.base import Event, Settings, same_secret
from gateway.providers.bodies import json_object, lenient_text, mapping
from gateway.providers.customerio.people import address, identified
from gateway.providers.facts import Consent, Fact, Receipt, ReceiptReason, ReceiptState, Replied
from gateway.providers.moments import from_unix
from gateway.wire import Request

_STATES: dict[str, ReceiptState] = {
    **dict.fromkeys(("drafted", "attempted", "sent"), "pending"),
    "delivered": "delivered",
    **dict.fromkeys(("opened", "clicked"), "read"),
    **dict.fromkeys(("failed", "undeliverable", "bounced", "dropped"), "undelivered"),
}
_CONFIRM_DELIVERY = ("email", "sms", "whatsapp")  # a push does only if the app reports it
_DEAD = {("email", "bounced"), ("email", "dropped"), ("push", "bounced"), ("push", "dropped")}


def authenticate(request: Request, secret: str) -> bool | None:
    """The timestamp may be old: a failed webhook is retried for a week."""
    if (signature := request.headers.get("X-CIO-Signature")) is None:
        return None
    signed = f"v0:{request.headers.get('X-CIO-Timestamp', '')}:".encode(errors="replace") + request.body
    expected = hmac.new(secret.encode(), signed, "sha256").hexdigest()
    return bool(secret) and same_secret(signature.strip().lower(), expected)


def read(request: Request, settings: Settings) -> Event:
    body, region = json_object(request), settings.region
    data = mapping(body.get("data"), "data")
    subject, metric = lenient_text(body, "object_type"), lenient_text(body, "metric")
    at = from_unix(body.get("timestamp"))

    contact = _address(lenient_text(data, "recipient") or lenient_text(data, "email_address"), region)
    reached = [contact] if contact else []
    ids = identified(data.get("identifiers"), region)
    if customer := lenient_text(data, "customer_id"):
        ids.append(address("id", customer, region))
    person = list(dict.fromkeys(reached + ids))

    facts: list[Fact] = []
    if subject in ("customer", "email") and metric in ("unsubscribed", "subscribed"):
        facts += [Consent(each, metric == "unsubscribed", at, is_unsubscribe=True) for each in person]
    elif (subject, metric) == ("email", "spammed"):
        facts += [Consent(each, True, at, "email", is_unsubscribe=True) for each in reached]
    elif subject in ("sms", "whatsapp") and metric == "replied":
        # A send names its line only when it overrides its template's, so a reply answers both kinds.
        lines = (line,) if (line := _address(lenient_text(data, "to"), region)) else ()
        facts += [Replied(each, "", at, subject) for each in person]
        facts += [Replied(each, line, at, subject) for each in reached if line]
        # Customer.io documents no text in a reply. Should one come, a STOP is not passed over.
        if (opted_out := settings.keywords.opts_out(lenient_text(data, "content"))) is not None:
            facts += [Consent(each, opted_out, at, subject, lines) for each in reached]
    receipts = []
    if (delivery := lenient_text(data, "delivery_id")) and metric in _STATES:
        receipts.append(_receipt(delivery, subject, metric, at, contact))
    return Event(lenient_text(body, "event_id"), facts, settings.account, receipts)


def _receipt(delivery: str, channel: str, metric: str, at: int | None, contact: str) -> Receipt:
    state = "sent" if metric == "sent" and channel not in _CONFIRM_DELIVERY else _STATES[metric]
    if state != "undelivered":
        return Receipt(delivery, state, at=at, address=contact)
    reason: ReceiptReason = "dead_address" if (channel, metric) in _DEAD else "other"
    return Receipt(delivery, state, reason, metric, at, contact)


def _address(written: str, region: str) -> str:
    return normalise(written.removeprefix("whatsapp:"), region)
