"""An event stream's receipts, in the body that the manual has users give it."""

from collections.abc import Iterator
from uuid import NAMESPACE_URL, uuid4, uuid5

import orjson

from gateway.sandbox.onesignal.app import Settings
from gateway.sandbox.standin import Delivery, failure_of
from gateway.sandbox.wire import Webhook

MOST_EVENTS = 100  # for one message


def events(settings: Settings, delivery: Delivery) -> Iterator[Webhook]:
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {settings.webhook_secret}"}
    success = "delivered" if delivery.channel == "sms" else "received"
    for recipient in delivery.recipients[:MOST_EVENTS] or ("",):
        end = failure_of(settings.undelivered, delivery.line, recipient) or success
        body = {
            "event.kind": f"message.{delivery.channel}.{end}",
            "event.id": str(uuid4()),
            "event.timestamp": str(int(delivery.at)),
            "event.app_id": delivery.account,
            "event.subscription_id": str(uuid5(NAMESPACE_URL, f"{delivery.channel}/{recipient}")),
            "message.id": delivery.id,
        }
        yield Webhook(settings.webhook_url or "", headers, orjson.dumps(body))
