"""The gateway's own answers, as Twilio would word them."""

from collections.abc import Mapping
from email.utils import format_datetime
from typing import NamedTuple

from gateway.clock import to_datetime
from gateway.providers.base import Unsent
from gateway.providers.bodies import lenient_text, texts
from gateway.providers.call import Call
from gateway.providers.twilio import formats
from gateway.providers.twilio.names import is_service, sid
from gateway.providers.twilio.table import Route
from gateway.wire import Headers, Response

_NOT_COMPLETE = 20009
_NOT_CANCELLABLE = 30409
_OPEN = frozenset({"deferred", "sending", "unknown"})
_STATUSES = {
    "deferred": "queued",
    "sending": "sending",
    "unknown": "sending",
    "cancelled": "canceled",
    "undeliverable": "undelivered",
    "failed": "failed",
}


class Resource(NamedTuple):
    prefix: str  # of its sid
    waiting: str | None = None  # its status while the gateway has it
    ended: str | None = None  # its status once it will never be sent; a caller cancels by setting this


RESOURCES = {
    "message": Resource("SM", "queued", "canceled"),
    "verification": Resource("VE", "pending", "canceled"),
    "challenge": Resource("YC", "pending", "expired"),
    "notification": Resource("NT"),
    "execution": Resource("FN", "active", "ended"),
    "chat": Resource("IM"),
}


def error_document(status: int, reason: str, code: int = 0) -> dict[str, object]:
    # Twilio numbers its general errors after their status, as in 20429.
    return {"code": code or 20000 + status, "message": reason, "more_info": None, "status": status}


def accepted(call: Call, route: Route, public_id: str, now: int) -> Response:
    body = call.body
    as_sent: dict[str, object] = {"to": body.get("To"), "body": lenient_text(body, "Body")}
    if route.resource == "message":
        as_sent |= {
            "from": body.get("From") or None,
            "messaging_service_sid": body.get("MessagingServiceSid") or None,
            "num_segments": str(call.weight),
            "num_media": str(len(texts(body.get("MediaUrl"), "MediaUrl"))),
        }
        if call.send_at:
            as_sent["status"] = "scheduled"
    return _described(
        call, route, 201, Unsent(public_id, "deferred", now, call.recipients, call.line), as_sent
    )


def viewed(call: Call, route: Route, message: Unsent) -> Response:
    method = call.request.method

    def refused(status: int, reason: str, code: int = 0) -> Response:
        document = error_document(status, f"Sendgate: {reason}: it is {message.status}", code)
        return formats.answer(call.request, status, "RestException" * (route.resource == "message"), document)

    if call.operation == "cancel":
        if message.status != "cancelled" and (method != "DELETE" or message.status in _OPEN):
            return refused(400, "the message can no longer be cancelled", _NOT_CANCELLABLE)
        return Response(204, Headers()) if method == "DELETE" else _described(call, route, 200, message)
    if call.operation == "view":
        return _described(call, route, 200, message)
    if (method, route.part) == ("GET", "Media"):
        return formats.answer(call.request, 200, "MediaList", {"media_list": [], "next_page_uri": None})
    if (route.operation, route.resource) == ("update", "message"):  # a redaction
        if message.status in _OPEN:
            return refused(400, "the message cannot be redacted before it is complete", _NOT_COMPLETE)
        return _described(call, route, 200, message, {"body": ""})
    return refused(404, "Twilio does not have this message")


def _described(
    call: Call, route: Route, status: int, message: Unsent, more: Mapping[str, object] = {}
) -> Response:
    account = call.account if call.account.startswith("AC") else None
    document = {"sid": message.id, "account_sid": account, "sendgate_status": message.status}
    if route.resource == "message":
        return formats.answer(
            call.request, status, "Message", {**document, **_message(call, message), **more}
        )
    resource, created = RESOURCES[route.resource], f"{to_datetime(message.created):%Y-%m-%dT%H:%M:%SZ}"
    document["status"] = resource.waiting if message.status in _OPEN else resource.ended
    document["date_created"] = document["date_updated"] = created
    return formats.answer(call.request, status, "", {**document, **more})


def _message(call: Call, message: Unsent) -> dict[str, object]:
    created, line = format_datetime(to_datetime(message.created)), message.line
    return {
        "status": _STATUSES[message.status],
        "direction": "outbound-api",
        "to": next(iter(message.recipients), None),
        "from": None if is_service(line) else line or None,
        "messaging_service_sid": sid(line) if is_service(line) else None,
        "date_created": created,
        "date_updated": created,
        "date_sent": None,
        "error_code": None,
        "error_message": None,
        "api_version": "2010-04-01",
        "uri": f"/2010-04-01/Accounts/{call.account}/Messages/{message.id}.json",
    }
