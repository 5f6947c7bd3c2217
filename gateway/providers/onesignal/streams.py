"""An event from Event Streams, in the shape that policies/onesignal/event-stream.json gives it."""

from collections.abc import Mapping
from typing import Any

from gateway.clock import SECOND
from gateway.providers.base import Event
from gateway.providers.bodies import json_object, text
from gateway.providers.facts import (
    Kind,
    Receipt,
    ReceiptReason,
    ReceiptState,
    Standing,
    Subscription,
    UserSeen,
)
from gateway.providers.onesignal import subscriptions
from gateway.providers.onesignal.targeting import canonical_id
from gateway.wire import Request, Unreadable

# OneSignal's pages spell some of these in two ways.
_EMAIL_ENDS = ("unsubscribed", "reported_as_spam", "bounced", "hardbounced", "suppressed", "supressed")
_STANDINGS: dict[str, Standing] = {
    **{f"message.email.{end}": "unsubscribed" for end in _EMAIL_ENDS},
    "message.sms.unsubscribed": "unsubscribed",
    "message.push.unsubscribed": "unsubscribed",
    "message.push.received": "subscribed",
}
_STATES: dict[str, ReceiptState] = {
    "sent": "pending",
    **dict.fromkeys(("received", "delivered"), "delivered"),
    **dict.fromkeys(("opened", "clicked"), "read"),
}
_FAILURES: dict[str, ReceiptReason] = {
    **dict.fromkeys(("failed", "undelivered"), "other"),
    **dict.fromkeys(("bounced", "hardbounced", "suppressed", "supressed"), "dead_address"),
}


def read(request: Request) -> Event:
    body = json_object(request)
    if not (name := _field(body, "kind")):
        raise Unreadable("event.kind is missing; the stream's body must be the template that Sendgate ships")
    event_id, app = _field(body, "id"), canonical_id(_field(body, "app_id")).lower()
    receipts = _receipts(body, name)
    if (standing := _STANDINGS.get(name)) is None:
        return Event(event_id, account=app, receipts=receipts)
    if not (subscription_id := _field(body, "subscription_id")):
        raise Unreadable("event.subscription_id is missing")
    if not app:
        raise Unreadable("event.app_id is missing")

    subscription = Subscription(
        id=subscriptions.named_by_id(subscription_id),
        kind=_kind(name.split(".")[1], _field(body, "subscription_device_type")),
        standing=standing,
        at=_moment(_field(body, "timestamp"), standing),
    )
    aliases = subscriptions.aliases({label: _field(body, label) for label in ("onesignal_id", "external_id")})
    return Event(event_id, [UserSeen(aliases, (subscription,))], app, receipts)


def _receipts(body: Mapping[str, Any], name: str) -> list[Receipt]:
    """There are none in a stream whose template lacks `message.id`."""
    message = text(body.get("message.id"), "message.id").strip()
    end, at = name.rpartition(".")[2], _moment(_field(body, "timestamp"), "subscribed")
    if not message or not name.startswith("message."):
        return []
    if end in _FAILURES:
        return [Receipt(message, "undelivered", _FAILURES[end], end, at)]
    if name == "message.push.sent":  # `received` follows only with Confirmed Delivery
        return [Receipt(message, "sent", at=at)]
    return [Receipt(message, _STATES[end], at=at)] if end in _STATES else []


def _field(body: Mapping[str, Any], name: str) -> str:
    return text(body.get(f"event.{name}"), f"event.{name}").strip()


def _kind(channel: str, device_type: str) -> Kind | None:
    if channel != "push":
        return subscriptions.kind(channel)
    return "web_push" if subscriptions.kind(device_type) == "web_push" else "mobile_push"


def _moment(seconds: str, standing: Standing) -> int | None:
    """Within one second, an unsubscribe is taken to have come last."""
    if not (seconds.isascii() and seconds.isdigit() and len(seconds) == 10):
        return None
    return int(seconds) * SECOND + (SECOND - 1 if standing == "unsubscribed" else 0)
