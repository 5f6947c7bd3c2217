"""A small email API, shaped like Resend's, for the `provider: generic` example."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal
from uuid import uuid4

import orjson

from gateway.sandbox.memory import DAY, Rate, Recent
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.standin import Delivery, Handler, StandIn, accepts
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, iso, text, texts

REQUESTS_PER_SECOND = 2
MAX_RECIPIENTS = 50
MAX_KEY = 256
ERROR_NAMES = {
    400: "validation_error",
    401: "missing_api_key",
    403: "invalid_api_key",
    404: "not_found",
    409: "invalid_idempotent_request",
    429: "rate_limit_exceeded",
}


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["standard", "unlimited"] = "standard"
    api_key: str | None = None


class Email(StandIn[Settings]):
    name = "email"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self._rate = Rate(1)
        self._emails: Recent[str, Json] = Recent(size=100_000)
        self._keys: Recent[str, tuple[bytes, str]] = Recent(DAY)  # the body's digest, the email's id

    def routes(self) -> Mapping[str, Handler]:
        return {"POST /emails": self._send, "GET /emails/*": self._view}

    def authenticate(self, request: Request) -> None:
        if not request.token("bearer"):
            raise Refusal(401, "Missing API key in the Authorization header")
        if not accepts(request.token("bearer"), self.settings.api_key):
            raise Refusal(403, "API key is invalid")

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        name = ERROR_NAMES.get(refusal.status, "application_error")
        return {"statusCode": refusal.status, "name": name, "message": refusal.message}

    def _admit(self, request: Request) -> None:
        if self.settings.plan != "unlimited" and (
            wait := self._rate.take(None, request.at, REQUESTS_PER_SECOND)
        ):
            raise self._limited("requests", Refusal(429, "Too many requests", retry_after=wait))

    def _send(self, request: Request) -> Response:
        self._admit(request)
        body, now, key = request.json(), request.at, request.headers.get("Idempotency-Key")
        sender, subject = text(body, "from", required=True), text(body, "subject", required=True)
        content, to = text(body, "text") or text(body, "html"), _addresses(body, "to")
        if not to:
            raise Refusal(400, "to is required")
        recipients = (*to, *_addresses(body, "cc"), *_addresses(body, "bcc"))
        id = str(uuid4())
        if key is not None:
            if not 1 <= len(key) <= MAX_KEY or not key.isprintable():
                raise Refusal(400, f"Idempotency-Key must have from 1 to {MAX_KEY} printable characters")
            digest = hashlib.sha256(orjson.dumps(body, option=orjson.OPT_SORT_KEYS)).digest()
            if first := self._keys.get(key, now):
                if first[0] != digest:
                    raise Refusal(409, "This Idempotency-Key was used with a different body")
                self._counters["replayed"] += 1
                return answer({"id": first[1]})
            self._keys.put(key, (digest, id), now)
        email = {"object": "email", "id": id, "from": sender, "to": to, "subject": subject}
        self._emails.put(id, email | {"created_at": iso(now), "last_event": "delivered"}, now)
        self._deliver(Delivery(now, id, "", "email", recipients, len(recipients), content, body, sender, key))
        return answer({"id": id})

    def _view(self, request: Request, id: str) -> Response:
        self._admit(request)
        if email := self._emails.get(id, request.at):
            return answer(email)
        raise Refusal(404, "Email not found")


def _addresses(body: Json, name: str) -> list[str]:
    value = body.get(name)
    addresses = [value] if isinstance(value, str) else texts(body, name, MAX_RECIPIENTS)
    if not all("@" in address for address in addresses):
        raise Refusal(400, f"{name} must hold email addresses")
    return addresses
