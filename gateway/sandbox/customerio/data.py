"""The Track and Pipelines APIs: people's attributes, and the events that can start a campaign."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from gateway.sandbox.customerio.workspace import PIPELINES_CALLS, Workspace, check_size, identified
from gateway.sandbox.memory import DAY, Recent
from gateway.sandbox.standin import Delivery, Handler, accepts
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, child, children, text

ULID = re.compile(r"[0-7][0-9A-HJKMNP-TV-Z]{25}", re.IGNORECASE)
LARGEST_BATCH, LARGEST_ENTITY = 500 * 1024, 32 * 1024


class Data(Workspace):
    def reset(self) -> None:
        super().reset()
        self._event_ids: Recent[str, bool] = Recent(30 * DAY)

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /api/v1/customers/*/events": self._track,
            "POST /api/v1/events": self._track,
            "PUT /api/v1/customers/*": self._identify,
            "POST /api/v1/customers/*/suppress": partial(self._suppression, action="suppress"),
            "POST /api/v1/customers/*/unsuppress": partial(self._suppression, action="unsuppress"),
            "POST /unsubscribe/*": self._unsubscribe,
            "POST /api/v2/entity": self._entity,
            "POST /api/v2/batch": self._batch,
            **{f"POST /v1/{kind}": partial(self._pipelines, kind=kind) for kind in PIPELINES_CALLS},
        }

    def _identify(self, request: Request, person: str) -> Response:
        self._admit(request, "track")
        self._set_attributes(person, request.json())
        return answer({})

    def _set_attributes(self, person: str, attributes: Json) -> None:
        if "@" not in person and (email := text(attributes, "email")):
            self._emails[person] = email
        if isinstance(unsubscribed := attributes.get("unsubscribed"), bool):
            self.report(person, "unsubscribed" if unsubscribed else "subscribed")

    def _suppression(self, request: Request, person: str, *, action: str) -> Response:
        self._admit(request, "track")
        self._set_suppressed(person, action == "suppress")
        return answer({})

    def _set_suppressed(self, person: str, suppressed: bool) -> None:
        (self.suppressed.add if suppressed else self.suppressed.discard)(person.lower())

    def _unsubscribe(self, request: Request, delivery: str) -> Response:
        self._admit(request, "track")
        if not (person := self._delivered_to.get(delivery, request.at)):
            raise Refusal(400, "The delivery_id is not known")
        webhook = self.report(person, "unsubscribed" if request.json().get("unsubscribe") else "subscribed")
        if self.settings.webhook_url:
            self.on_webhook(webhook)
        return answer({})

    def _track(self, request: Request, person: str = "") -> Response:
        self._admit(request, "track")
        is_form = "form-urlencoded" in request.headers.get("Content-Type", "")
        body = request.form() if is_form and not request.content.startswith(b"{") else request.json()
        check_size(body.get("data"), 100_000, "data")
        invited = text(child(body, "data"), "recipient") if not person else ""
        self._track_event(person or text(body, "anonymous_id") or invited, body, request.at)
        return answer({})

    def _entity(self, request: Request) -> Response:
        self._admit(request, "track")
        self._operation(request.json(), request.at)
        return answer({})

    def _batch(self, request: Request) -> Response:
        self._admit(request, "track", LARGEST_BATCH)
        errors = []
        for index, operation in enumerate(children(request.json(), "batch")):
            try:
                self._operation(operation, request.at)
            except Refusal as refusal:
                errors.append({"batch_index": index, "reason": "invalid", "message": refusal.message})
        return answer({"errors": errors}, 207) if errors else answer({})

    def _operation(self, operation: Json, now: float) -> None:
        check_size(operation, LARGEST_ENTITY, "An entity")
        kind, action = text(operation, "type", required=True), text(operation, "action", required=True)
        if kind != "person":
            return
        if action in ("event", "page", "screen"):
            self._track_event(identified(operation), operation, now)
        elif action == "identify":
            self._set_attributes(identified(operation), child(operation, "attributes"))
        elif action in ("suppress", "unsuppress"):
            self._set_suppressed(identified(operation), action == "suppress")

    def _track_event(self, person: str, fields: Json, now: float) -> None:
        name, key = text(fields, "name", required=True), text(fields, "id")
        if key and not ULID.fullmatch(key):
            raise Refusal(400, "id must be a ULID")
        self._event(person, name, key, fields, now)

    def _pipelines(self, request: Request, *, kind: str) -> Response:
        """Outside strict mode, a call that is not taken is answered like one that is."""
        self._admit(request, "pipelines")
        with suppress(*([] if request.headers.get("X-Strict-Mode") == "1" else [Refusal])):
            if not accepts(request.basic_auth()[0], self.settings.api_key):
                raise Refusal(401, "Unauthorized request")
            check_size(
                body := request.json(), LARGEST_BATCH if kind == "batch" else LARGEST_ENTITY, "The body"
            )
            for call in children(body, "batch") if kind == "batch" else [body | {"type": kind}]:
                self._pipelines_call(call, request.at)
        return answer({})

    def _pipelines_call(self, call: Json, now: float) -> None:
        kind, person = text(call, "type", required=True), str(call.get("userId") or text(call, "anonymousId"))
        name = text(call, "event" if kind == "track" else "name", required=kind == "track")
        if kind == "identify":
            self._set_attributes(person, child(call, "traits"))
        elif name in ("User Suppressed", "User Unsuppressed"):
            self._set_suppressed(person, name == "User Suppressed")
        elif kind in ("track", "page", "screen"):
            self._event(person, name, text(call, "messageId"), call, now)

    def _event(self, person: str, name: str, key: str, fields: Json, now: float) -> None:
        if key:
            if self._event_ids.get(key.upper(), now):
                self._counters["replayed"] += 1
                return
            self._event_ids.put(key.upper(), True, now)
        self._take_event(Delivery(now, key, "", "event", (person,), 1, name, fields, key=key or None))
