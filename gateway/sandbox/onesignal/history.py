"""View message and View messages."""

import base64
import math
from bisect import bisect_right
from collections.abc import Iterable
from itertools import islice

from gateway.sandbox.memory import DAY
from gateway.sandbox.onesignal.app import App, Message
from gateway.sandbox.wire import Json, Refusal, Request, from_iso

DASHBOARD, API = 0, 1
PAGE_SIZE = 50


def readable(message: Message, now: float) -> bool:
    return message.kind == DASHBOARD or now < message.queued_at + 30 * DAY


def view(app: App, message: Message) -> Json:
    return message.shown | {
        "id": message.id,
        "app_id": app.id,
        "queued_at": int(message.queued_at),
        "send_after": int(message.send_after),
        "completed_at": int(message.send_after) if message.completed else None,
        "canceled": message.canceled,
        "successful": message.successful,
        "failed": message.failed,
        "errored": 0,
        "converted": 0,
        "remaining": message.remaining,
    }


def page(app: App, request: Request) -> Json:
    query = request.query
    limit = min(request.number("limit", PAGE_SIZE), PAGE_SIZE)
    offset = request.number("offset", 0)

    def wanted(message: Message) -> bool:
        return (
            readable(message, request.at)
            and query.get("kind") in (None, str(message.kind))
            and query.get("template_id") in (None, message.shown.get("template_id"))
        )

    matching = [message for message in reversed(app.messages.values()) if wanted(message)]
    messages: Iterable[Message]
    if cursor := query.get("time_offset"):
        if offset:
            raise Refusal(400, "time_offset cannot be used with offset")
        start = bisect_right(app.timeline, _decode(cursor), key=lambda entry: entry[:2])
        entries = list(islice((entry for entry in app.timeline[start:] if wanted(entry[2])), limit))
        messages = (message for _, _, message in entries)
        paging: Json = {"time_offset": cursor, "next_time_offset": cursor}
        if entries:
            at, serial, _ = entries[-1]
            paging["next_time_offset"] = base64.b64encode(f"{at!r}#{serial}".encode()).decode()
    else:
        messages = matching[offset : offset + limit]
        paging = {"offset": offset}
    notifications = [view(app, message) for message in messages]
    return {"total_count": len(matching), "limit": limit, **paging, "notifications": notifications}


def _decode(cursor: str) -> tuple[float, float]:
    try:
        at, serial = base64.b64decode(cursor, validate=True).split(b"#")
        return float(at), int(serial)
    except ValueError:
        return from_iso(cursor, "time_offset"), math.inf  # a message at that very time is left out
