"""What Customer.io's APIs share: people, credentials, limits, errors and webhooks."""

import hmac
import secrets
from dataclasses import dataclass, field
from typing import Literal

import orjson

from gateway.sandbox.memory import Rate, Recent
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import StandIn, accepts
from gateway.sandbox.wire import Json, Refusal, Request, Webhook, child

# Requests, seconds.
RATES = {
    "sends": (100, 1),
    "api": (10, 1),
    "broadcasts": (1, 10),
    "track": (3_000, 3),
    "pipelines": (3_000, 3),
}
PIPELINES_CALLS = ("identify", "track", "page", "screen", "group", "alias", "batch")
SENDER = "+15555550100"  # the line of every SMS and WhatsApp template
MB = 2**20


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["standard", "unlimited"] = "standard"
    api_key: str | None = None  # for both APIs
    audience: int = 1_000  # whom a broadcast reaches when the request does not list them
    webhook_url: str | None = None
    webhook_secret: str = "sandbox-secret"
    status_webhooks: bool = False
    # Line or recipient's prefix -> the metric that is reported in place of `delivered`.
    undelivered: dict[str, Literal["bounced", "dropped", "failed", "undeliverable"]] = field(
        default_factory=dict
    )
    list_lag: float = 0  # seconds before a message appears in the list


class Workspace(StandIn[Settings]):
    name = "customerio"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self.unsubscribed: set[str] = set()
        self.suppressed: set[str] = set()
        self._emails: dict[str, str] = {}  # by id, as identify calls gave them
        self._delivered_to: Recent[str, str] = Recent(size=100_000)
        self._rates = {limit: Rate(span) for limit, (_, span) in RATES.items()}

    def authenticate(self, request: Request) -> None:
        if request.segments[0] == "unsubscribe" or _is_pipelines(request):
            return  # the first needs no key, and the second has its own way with a wrong one
        key = request.basic_auth()[1] if request.segments[0] == "api" else request.token("bearer")
        if not accepts(key, self.settings.api_key):
            raise Refusal(401, "Unauthorized request")

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        if request.segments[:2] == ["api", "v1"]:
            return {"meta": {"errors": [refusal.message]}}
        if request.segments[:2] == ["api", "v2"]:
            return {"errors": [{"reason": "invalid", "message": refusal.message}]}
        if _is_pipelines(request):
            return {"code": str(refusal.status), "message": refusal.message}
        if {"campaigns", "newsletters", "optouts"} & {*request.segments}:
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
        if metric == "replied":  # it never has the reply's text
            data |= {"recipient": person, "to": SENDER, "inbound_event_id": secrets.token_hex(13)}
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
            raise self._limited(
                limit, Refusal(429, "Too many requests", retry_after=1 if limit == "api" else None)
            )
        if len(request.content) > max_body:
            raise self._limited("size", Refusal(413, f"The body is larger than {max_body} bytes"))

    def _takes_marketing(self, person: str) -> bool:
        return person.lower() not in self.unsubscribed and person.lower() not in self.suppressed


def _is_pipelines(request: Request) -> bool:
    return len(request.segments) == 2 and request.segments[1] in PIPELINES_CALLS


def identified(body: Json) -> str:
    identifiers = child(body, "identifiers")
    if len(identifiers) != 1 or not identifiers.keys() <= {"id", "email", "phone", "cio_id"}:
        raise Refusal(400, "identifiers must hold exactly one of id, email, phone and cio_id")
    return str(*identifiers.values())


def check_size(value: object, most: int, name: str) -> None:
    if len(orjson.dumps(value)) > most:
        raise Refusal(400, f"{name} is larger than {most} bytes")
