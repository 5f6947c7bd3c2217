"""A request as Standard Webhooks specifies it (https://www.standardwebhooks.com)."""

import hmac
from base64 import b64encode
from collections.abc import Iterable

from gateway.clock import SECOND
from gateway.wire import Headers, Request


def signed(webhook_id: str, body: bytes, keys: Iterable[bytes], now: int) -> Request:
    """One signature for each key. A receiver accepts the request if any of them is right."""
    timestamp = str(now // SECOND)
    content = f"{webhook_id}.{timestamp}.".encode() + body
    signatures = (b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys)
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "Sendgate",
        "webhook-id": webhook_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join(f"v1,{each}" for each in signatures),
    }
    return Request("POST", "", "", Headers(headers), body)
