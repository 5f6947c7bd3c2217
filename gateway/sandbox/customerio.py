"""The Customer.io stand-in: one workspace, with its App API and its Track API."""

import hmac
import itertools
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import getaddresses
from typing import Literal

import orjson

from gateway.sandbox.memory import DAY, Rate, Recent
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import Delivery, Handler, StandIn, accepts
from gateway.sandbox.wire import Json, Refusal, Request, Response, Webhook, answer, child, children, text

CHANNELS = ("email", "push", "sms", "whatsapp", "in_app", "inbox_message")
RATES = {"sends": (100, 1), "api": (10, 1), "broadcasts": (1, 10), "track": (3_000, 3)}  # requests, seconds
MAX_EMAIL_RECIPIENTS = 15
MAX_BROADCAST_RECIPIENTS = 10_000
MB = 2**20
ULID = re.compile(r"[0-7][0-9A-HJKMNP-TV-Z]{25}", re.IGNORECASE)


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["standard", "unlimited"] = "standard"
    api_key: str | None = None  # for both APIs
    audience: int = 1_000  # whom a broadcast reaches when the request does not list them
    webhook_url: str | None = None
    webhook_secret: str = "sandbox-secret"
    status_webhooks: bool = False


class CustomerIO(StandIn[Settings]):
    name = "customerio"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self.unsubscribed: set[str] = set()
        self._emails: dict[str, str] = {}  # by id, as identify calls gave them
        self._rates = {limit: Rate(span) for limit, (_, span) in RATES.items()}
        self._messages: Recent[str, Json] = Recent(size=100_000)
        self._broadcasts: Recent[tuple[str, str], Json] = Recent(size=100_000)
        self._event_ids: Recent[str, bool] = Recent(30 * DAY)
        self._broadcast_ids = itertools.count(1)

    def routes(self) -> Mapping[str, Handler]:
        routes: dict[str, Handler] = {
            "POST /v1/send/*": self._send,
            "GET /v1/messages/*": self._view,
            "POST /api/v1/customers/*/events": self._track,
            "POST /api/v1/events": self._track,
            "PUT /api/v1/customers/*": self._identify,
            "POST /api/v2/entity": self._entity,
            "POST /api/v2/batch": self._batch,
        }
        for path in ("/v1/campaigns/*/triggers", "/v1/api/campaigns/*/triggers"):
            routes[f"POST {path}"] = self._broadcast
            routes[f"GET {path}/*"] = self._broadcast_status
            routes[f"GET {path}/*/errors"] = self._broadcast_errors
        return routes

    def authenticate(self, request: Request) -> None:
        key = request.basic_auth()[1] if request.segments[0] == "api" else request.token("bearer")
        if not accepts(key, self.settings.api_key):
            raise Refusal(401, "Unauthorized request")

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        if request.segments[:2] == ["api", "v1"]:
            return {"meta": {"errors": [refusal.message]}}
        if request.segments[:2] == ["api", "v2"]:
            return {"errors": [{"reason": "invalid", "message": refusal.message}]}
        if "campaigns" in request.segments[:3]:
            return {"errors": [{"detail": refusal.message, "status": str(refusal.status)}]}
        return {"meta": {"error": refusal.message}}

    def report(self, person: str, metric: str = "unsubscribed", object_type: str = "customer") -> Webhook:
        """Record what a person did, and return the reporting webhook, which is the caller's to post."""
        if metric == "unsubscribed":
            self.unsubscribed.add(person.lower())
        elif metric == "subscribed":
            self.unsubscribed.discard(person.lower())
        email = person if "@" in person else self._emails.get(person)
        owners = (id for id, known in self._emails.items() if known == email)
        id = next(owners, None) if "@" in person else person
        data = {"identifiers": {"id": id, "email": email}, "customer_id": id, "email_address": email}
        return self._webhook(object_type, metric, data)

    def _webhook(self, object_type: str, metric: str, data: Json) -> Webhook:
        at = int(self.now())
        event = {"event_id": secrets.token_hex(13), "object_type": object_type, "metric": metric}
        body = orjson.dumps(event | {"timestamp": at, "data": data})
        signature = hmac.new(self.settings.webhook_secret.encode(), b"v0:%d:%b" % (at, body), "sha256")
        headers = {
            "Content-Type": "application/json",
            "X-CIO-Timestamp": str(at),
            "X-CIO-Signature": signature.hexdigest(),
        }
        return Webhook(self.settings.webhook_url or "", headers, body)

    def _admit(self, request: Request, limit: str, max_body: int = MB) -> None:
        if self.settings.plan != "unlimited" and self._rates[limit].take(None, request.at, RATES[limit][0]):
            raise self._limited(limit, Refusal(429, "Too many requests"))
        if len(request.content) > max_body:
            raise self._limited("size", Refusal(413, f"The body is larger than {max_body} bytes"))

    def _send(self, request: Request, channel: str) -> Response:
        if channel not in CHANNELS:
            raise Refusal(404, "Not found")
        self._admit(request, "sends", 3 * MB)
        body, now = request.json(), request.at
        _check_size({name: value for name, value in body.items() if name != "attachments"}, MB, "The message")
        person = _person(body)
        if not body.get("transactional_message_id"):
            if channel != "email":
                raise Refusal(400, "transactional_message_id is required")
            for name in ("from", "subject", "body"):
                text(body, name, required=True)
        to = text(body, "to", required=channel in ("email", "whatsapp"))
        recipients = [to or person]
        if channel == "email":
            lists = [value for name in ("to", "cc", "bcc") if (value := text(body, name))]
            recipients = [address for _, address in getaddresses(lists) if address]
            if not 0 < len(recipients) <= MAX_EMAIL_RECIPIENTS:
                raise Refusal(400, f"An email has from 1 to {MAX_EMAIL_RECIPIENTS} recipients")
        due = body.get("send_at") or now
        if not isinstance(due, int | float):
            raise Refusal(400, "send_at must be a Unix time")

        id, content, line = secrets.token_urlsafe(21), text(body, "body"), text(body, "from") or None
        delivery = Delivery(
            max(due, now), id, "", channel, tuple(recipients), len(recipients), content, body, line
        )
        metrics: Json = {}
        message = {
            "id": id,
            "type": channel,
            "recipient": to or person,
            "created": int(now),
            "metrics": metrics,
        }
        self._messages.put(id, message | {"customer_identifiers": body["identifiers"]}, now)

        def go_out() -> None:
            metrics["sent"] = metrics["delivered"] = int(delivery.at)
            self._deliver(delivery)
            if self.settings.status_webhooks and self.settings.webhook_url:
                data = {"delivery_id": id, "identifiers": body["identifiers"], "recipient": to or person}
                self.on_webhook(self._webhook(channel, "delivered", data))

        suppressed = body.get("send_to_unsubscribed") is False and person.lower() in self.unsubscribed
        if not suppressed and not body.get("queue_draft"):
            self._schedule(delivery.at, go_out)
            self.catch_up()
        return answer({"delivery_id": id, "queued_at": int(now)})

    def _view(self, request: Request, id: str) -> Response:
        self._admit(request, "api")
        if message := self._messages.get(id, request.at):
            return answer({"message": message})
        raise Refusal(404, "Message not found")

    def _broadcast(self, request: Request, campaign: str) -> Response:
        self._admit(request, "broadcasts", 25 * MB)
        if not re.fullmatch(r"[0-9]{1,18}", campaign):
            raise Refusal(404, "Broadcast not found")
        body = request.json() if request.content else {}
        _check_size(body.get("data"), 50_000, "data")
        named = [
            name
            for name in ("ids", "emails", "per_user_data", "data_file_url", "recipients")
            if body.get(name)
        ]
        if len(named) > 1:
            raise Refusal(422, f"Use one kind of audience, not {' and '.join(named)}")
        listed = body.get("ids") or body.get("emails")
        listed = listed or [each.get("id") or each.get("email") for each in children(body, "per_user_data")]
        if not isinstance(listed, list) or len(listed) > MAX_BROADCAST_RECIPIENTS:
            raise Refusal(422, f"A broadcast takes a list of at most {MAX_BROADCAST_RECIPIENTS} people")
        people = tuple(person for person in map(str, listed) if person.lower() not in self.unsubscribed)
        count, id = len(people) if listed else self.settings.audience, next(self._broadcast_ids)
        status = {"id": id, "campaign_id": int(campaign), "created_at": int(request.at), "processed": True}
        self._broadcasts.put((campaign, str(id)), status, request.at)
        if count:
            self._deliver(Delivery(request.at, str(id), "", "broadcast", people, count, "", body))
        return answer({"id": id})

    def _broadcast_status(self, request: Request, campaign: str, id: str) -> Response:
        self._admit(request, "api")
        if status := self._broadcasts.get((campaign, id), request.at):
            return answer(status)
        raise Refusal(404, "Trigger not found")

    def _broadcast_errors(self, request: Request, campaign: str, id: str) -> Response:
        self._broadcast_status(request, campaign, id)
        return answer({"errors": [], "next": ""})

    def _identify(self, request: Request, person: str) -> Response:
        self._admit(request, "track")
        if "@" not in person and (email := text(request.json(), "email")):
            self._emails[person] = email
        if isinstance(unsubscribed := request.json().get("unsubscribed"), bool):
            self.report(person, "unsubscribed" if unsubscribed else "subscribed")
        return answer({})

    def _track(self, request: Request, person: str = "") -> Response:
        self._admit(request, "track")
        body = request.json()
        _check_size(body.get("data"), 100_000, "data")
        self._event(person or text(body, "anonymous_id"), body, request.at)
        return answer({})

    def _entity(self, request: Request) -> Response:
        self._admit(request, "track")
        self._operation(request.json(), request.at)
        return answer({})

    def _batch(self, request: Request) -> Response:
        self._admit(request, "track", 500 * 1024)
        errors = []
        for index, operation in enumerate(children(request.json(), "batch")):
            try:
                self._operation(operation, request.at)
            except Refusal as refusal:
                errors.append({"batch_index": index, "reason": "invalid", "message": refusal.message})
        return answer({"errors": errors}, 207) if errors else answer({})

    def _operation(self, operation: Json, now: float) -> None:
        _check_size(operation, 32 * 1024, "An entity")
        kind, action = text(operation, "type", required=True), text(operation, "action", required=True)
        if kind == "person" and action in ("event", "page", "screen"):
            self._event(_person(operation), operation, now)

    def _event(self, person: str, fields: Json, now: float) -> None:
        name, key = text(fields, "name", required=True), text(fields, "id") or None
        if key:
            if not ULID.fullmatch(key):
                raise Refusal(400, "id must be a ULID")
            if self._event_ids.get(key.upper(), now):
                self._counters["replayed"] += 1
                return
            self._event_ids.put(key.upper(), True, now)
        self._take_event(Delivery(now, key or "", "", "event", (person,), 1, name, fields, key=key))


def _person(body: Json) -> str:
    identifiers = child(body, "identifiers")
    if len(identifiers) != 1 or not identifiers.keys() <= {"id", "email", "cio_id"}:
        raise Refusal(400, "identifiers must hold exactly one of id, email and cio_id")
    return str(*identifiers.values())


def _check_size(value: object, most: int, name: str) -> None:
    if len(orjson.dumps(value)) > most:
        raise Refusal(400, f"{name} is larger than {most} bytes")
