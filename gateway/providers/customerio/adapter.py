"""The Customer.io adapter. Track events have a key; sends and broadcasts have none."""

import re
from collections.abc import Collection
from typing import Any, ClassVar
from uuid import UUID

from gateway.clock import DAY, HOUR, SECOND
from gateway.providers import bodies
from gateway.providers.base import Adapter, Call, Event, Outcome, Reply, Unsent
from gateway.providers.bodies import lenient_text, text
from gateway.providers.customerio import people, webhooks
from gateway.providers.moments import from_unix, scheduled
from gateway.providers.routes import Parameters, Routes
from gateway.wire import Request, Response, Unreadable, json_response, segments

# Customer.io does not say how long it remembers an event's id. This is an assumption, kept short.
KEYS_LAST = HOUR

_SELECTORS = ("recipients", "data_file_url")
_COUNTED = frozenset(
    {"identifiers", "to", "cc", "bcc", "transactional_message_id", "send_at", "send_to_unsubscribed"}
    | {"scheduled_at", *_SELECTORS, *people.BROADCAST_LISTS}
)
_ROUTES = Routes(
    {
        "POST /v1/send/email": "email",
        "POST /v1/send/push": "push",
        "POST /v1/send/sms": "sms",
        "POST /v1/send/whatsapp": "whatsapp",
        "POST /v1/send/in_app": "in_app",
        "POST /v1/send/inbox_message": "inbox",
        "POST /v1/send/{channel}": "",  # a channel newer than this table is still a send
        "POST /v1/campaigns/{campaign}/triggers": "broadcast",
        "POST /v1/api/campaigns/{campaign}/triggers": "broadcast",
        "POST /v1/newsletters/{campaign}/send": "newsletter",
        "POST /v1/newsletters/{campaign}/schedule": "newsletter",
        "GET /v1/messages/{message}": "view",
        "GET /v1/messages/{message}/archived_message": "archived_message",
        "GET /v1/campaigns/{campaign}/triggers/{trigger}": "view",
        "GET /v1/api/campaigns/{campaign}/triggers/{trigger}": "view",
        "GET /v1/campaigns/{campaign}/triggers/{trigger}/errors": "errors",
        "GET /v1/api/campaigns/{campaign}/triggers/{trigger}/errors": "errors",
        "POST /api/v1/customers/{person}/events": "event",
        "POST /api/v1/events": "event",
    }
)
_ULID = re.compile(r"[0-7][0-9A-HJKMNP-TV-Z]{25}", re.IGNORECASE | re.ASCII)
_ULID_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"


class CustomerIo(Adapter):
    name = "customerio"
    default_url = "https://api.customer.io"
    routes = _ROUTES
    marks_retries = True
    operations = frozenset({"send", "event", "track", "view", "other"})
    channels = frozenset({"email", "push", "sms", "whatsapp", "in_app", "inbox"})
    own_fields = frozenset({"kind"})
    sdk_timeout = 10 * SECOND
    credential_headers = ("Authorization", "X-Workspace-Id")
    # Seconds. Over TLS the Python SDK sleeps through any Retry-After, three times; without one it raises.
    longest_retry_after: ClassVar[int | None] = 5

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        route, path = found
        call = Call(request=request, operation="send", account=self.settings.account)
        call.is_retry = request.headers.get("X-Retry-Count", "0") != "0"
        if route in ("view", "errors", "archived_message"):
            call.operation, call.dedupes_for, call.buckets = "view", DAY, ("app",)
            call.reference = path.get("message") or path["trigger"]
        elif route == "event":
            self._event(call, path)
        elif route in ("broadcast", "newsletter"):
            self._broadcast(call, route, path["campaign"])
        else:
            self._transactional(call, route)
        return call

    def other(self, request: Request) -> Call:
        call = super().other(request)
        if [part.lower() for part in segments(request.path)[:1]] == ["api"]:
            call.operation, call.buckets = "track", ("track",)
        else:
            call.buckets = ("app",)
        return call

    def _transactional(self, call: Call, channel: str) -> None:
        body = call.body = _body(call.request)
        call.channel = channel
        call.fields = {"kind": "transactional", "class": "transactional"}
        call.campaign = text(body.get("transactional_message_id"), "transactional_message_id").lower()
        call.recipients, call.known_as = people.transactional(body, channel, self.settings.region)
        call.send_at = _send_at(body, "send_at")
        call.copies += people.blind_copies(body, channel)
        is_in_app = channel in ("in_app", "inbox")  # shown only to somebody who opens the app
        call.reaches_opted_out = is_in_app or bodies.flag(body.get("send_to_unsubscribed"))
        call.buckets = ("transactional",)

    def _broadcast(self, call: Call, kind: str, campaign: str) -> None:
        body = call.body = _body(call.request) if call.request.body else {}
        call.fields = {"kind": kind}
        call.campaign = campaign
        if kind == "newsletter":
            call.send_at = _send_at(body, "scheduled_at")
        else:
            call.recipients = people.broadcast(body, self.settings.region)
        call.trimmable = bool(call.recipients) and not any(map(body.get, _SELECTORS))
        if not call.trimmable:
            call.audience = bodies.canonical({kind: campaign} | {name: body.get(name) for name in _SELECTORS})
        call.buckets = ("broadcast" if kind == "broadcast" else "app",)

    def _event(self, call: Call, path: Parameters) -> None:
        call.operation, call.buckets = "event", ("track",)
        body = call.body = bodies.json_object(call.request)
        bodies.refuse_respellings(body, {"id"})
        call.campaign = lenient_text(body, "name")
        if "person" in path:
            call.recipients = [people.in_path(path["person"], self.settings.region)]
        own = text(body.get("id"), "id")
        if _ULID.fullmatch(own):
            call.key = own.upper()
        # An id that is no ULID stays the caller's, and deduplicates nothing.
        call.dedupes_for = KEYS_LAST if call.key or not own else 0

    def with_key(self, call: Call, key: str) -> Request:
        request = call.request
        if call.operation != "event" or call.key or not call.dedupes_for:
            return request
        return request.with_content(bodies.set_members(request.content(), {"id": _ulid(key)}))

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        changes = people.trimmed(call.body, keep, self.settings.region)
        return call.request.with_content(bodies.set_members(call.request.content(), changes))

    def judge(self, call: Call, response: Response) -> Reply:
        reply = super().judge(call, response)
        if call.operation == "send" and reply.outcome is Outcome.SENT:
            answer = response.json()
            reply.provider_id = lenient_text(answer, "delivery_id") or lenient_text(answer, "id")
        return reply

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        # Sends and broadcasts word their errors differently, and the Node SDK reads only `meta`.
        errors = [{"detail": reason, "status": str(status)}]
        return json_response(status, {"meta": {"error": reason}, "errors": errors})

    def public_id(self, call: Call, message_id: str) -> str:
        if call.fields.get("kind") != "broadcast":
            return message_id
        # A trigger's id is an integer. This one is far above any real one, yet exact in JavaScript.
        return str(2**52 + UUID(message_id).int % 2**52)

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        match call.fields.get("kind"):
            case "transactional":
                return json_response(200, {"delivery_id": public_id, "queued_at": now // SECOND})
            case "broadcast":
                return json_response(200, {"id": int(public_id)})
        return json_response(200, {})

    def viewed(self, call: Call, message: Unsent) -> Response:
        route, _ = self.routes.find(call.request) or ("view", {})
        if route == "errors":
            return json_response(200, {"errors": [], "next": "", "sendgate_status": message.status})
        if route == "archived_message":
            return self.error(404, f"the message has no archived copy: it is {message.status}", None)
        created = message.created // SECOND
        if message.id.isdecimal():
            trigger = {"id": int(message.id), "created_at": created, "processed_at": None}
            return json_response(200, trigger | {"sendgate_status": message.status})
        given_up = message.status in ("undeliverable", "cancelled", "failed")
        delivery = {
            "id": message.id,
            "recipient": ",".join(message.recipients),
            "created": created,
            "metrics": {"created": created},
            "failure_message": f"not sent: {message.status}" if given_up else None,
            "sendgate_status": message.status,
        }
        return json_response(200, {"message": delivery})

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        return webhooks.authenticate(request, secret)

    def read_webhook(self, request: Request) -> Event:
        return webhooks.read(request, self.settings.region, self.settings.account)


def _body(request: Request) -> dict[str, Any]:
    body = bodies.json_fields(request, _COUNTED)
    bodies.refuse_respellings(body, _COUNTED)
    return body


def _send_at(body: dict[str, Any], name: str) -> int | None:
    if not (value := body.get(name)):
        return None
    if isinstance(value, str) and not value.isdecimal():
        return scheduled(value, name)
    if (found := from_unix(value)) is None:
        raise Unreadable(f"{name} must be a Unix time, in seconds")
    return found


def _ulid(key: str) -> str:
    """A UUID's 128 bits, spelled as a ULID."""
    number = UUID(key).int
    return "".join(_ULID_DIGITS[number >> shift & 31] for shift in range(125, -1, -5))
