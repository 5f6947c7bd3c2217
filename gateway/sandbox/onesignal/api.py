"""OneSignal's messages, custom events and request limits."""

import re
from collections.abc import Mapping
from uuid import NAMESPACE_URL, uuid4, uuid5

import orjson

from gateway.sandbox.memory import Rate
from gateway.sandbox.onesignal import history, stream
from gateway.sandbox.onesignal.app import App, Message, Settings
from gateway.sandbox.onesignal.audience import Audience, resolve, segment_size
from gateway.sandbox.onesignal.schedule import due_time
from gateway.sandbox.onesignal.users import Users
from gateway.sandbox.standin import Delivery, Handler, StandIn, accepts
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, child, children, text, texts

REQUESTS_PER_SECOND = {"free": 150, "paid": 6_000}
USER_WRITES_PER_SECOND = 1_000
MAX_APPS = 100
MAX_EVENT_BYTES = 2_024
MAX_EVENTS_BODY = 2**20
UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
SHOWN = ("name", "contents", "headings", "data", "included_segments", "excluded_segments", "template_id")


class OneSignal(StandIn[Settings]):
    name = "onesignal"
    settings_type = Settings

    def reset(self) -> None:
        super().reset()
        self.apps: dict[str, App] = {}
        self._rate = Rate(1)

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /notifications": self._create,
            "GET /notifications": self._list,
            "GET /notifications/*": self._view,
            "DELETE /notifications/*": self._cancel,
            "POST /notifications/*/history": self._export,
            "POST /notifications/*/export_events": self._export,
            "POST /apps/*/notifications/*/unsubscribe": self._unsubscribe,
            "POST /notifications/count-unsaved": self._count,
            "GET /apps/*": self._view_app,
            "GET /apps/*/segments": self._list_segments,
            "GET /apps/*/segments/*": self._view_segment,
            "POST /apps/*/custom_events": self._create_events,
            "POST /apps/*/integrations/custom_events": self._create_events,
            **Users(self.app, self._admit_user_request).routes(),
        }

    def authenticate(self, request: Request) -> None:
        if not accepts(request.token("key", "basic", "bearer"), self.settings.api_key):
            raise Refusal(403, "Access denied. Send a valid API key as 'Authorization: Key <key>'")

    def error_body(self, request: Request, refusal: Refusal) -> Json:
        if refusal.code:
            return {"errors": [{"code": refusal.code, "title": refusal.message}]}
        return {"errors": [refusal.message]}

    def app(self, app_id: str) -> App:
        """The app with this id, made on first use."""
        app_id = app_id.lower()
        if app_id not in self.apps:
            self.apps[app_id] = App(app_id, self.settings)
        return self.apps[app_id]

    def dashboard_send(self, app_id: str, count: int | None = None, send_after: float | None = None) -> str:
        """Send to `count` subscriptions (default: all) as the dashboard does, and return the message's id."""
        self.catch_up()
        app, now = self.app(app_id), self.now()
        _require_enabled(app)
        audience = Audience("push", count=app.subscribers if count is None else count)
        body = {"contents": {"en": "Sent from the dashboard"}, "included_segments": ["All"]}
        message = Message(str(uuid4()), history.DASHBOARD, now, max(now, send_after or now), body)
        self._send(app, message, audience, body, key=None)
        return message.id

    def _path(self, request: Request) -> list[str]:
        path = request.segments
        return path[2:] if path[:2] == ["api", "v1"] else path

    def _admit(self, request: Request, limit: str, scope: object, most: int, code: str | None = None) -> None:
        if self.settings.plan != "unlimited" and (wait := self._rate.take((limit, scope), request.at, most)):
            raise self._limited(limit, Refusal(429, "API rate limit exceeded", code=code, retry_after=wait))

    def _admit_write(self, request: Request, app: App, limit: str = "requests") -> None:
        self._admit(request, limit, app.id, REQUESTS_PER_SECOND.get(self.settings.plan, 0))

    def _admit_view(self, request: Request, app: App) -> None:
        self._admit(request, "views", app.id, self.settings.views_per_second)

    def _admit_user_request(self, request: Request, app: App, subject: str | None) -> None:
        if request.method == "GET":
            self._admit_view(request, app)
            return
        self._admit(request, "user-writes", app.id, USER_WRITES_PER_SECOND, "Rate Limit Exceeded")
        if subject:
            self._admit(request, "per-user", (app.id, subject), 1, "Rate Limit Exceeded")

    def _named_app(self, fields: Json) -> App:
        return self.app(text(fields, "app_id", required=True))

    def _create(self, request: Request) -> Response:
        body = request.json()
        apps = [self.app(each) for each in texts(body, "app_ids", MAX_APPS)] or [self._named_app(body)]
        answers = [self._create_in(app, request, body) for app in apps]
        return answers[0]

    def _create_in(self, app: App, request: Request, body: Json) -> Response:
        self._admit_write(request, app)
        key = text(body, "idempotency_key") or text(body, "external_id") or None
        if key and not UUID.fullmatch(key):
            raise Refusal(400, "idempotency_key must be a UUID")
        if key and (first := app.answers.get(key.lower(), request.at)):
            self._counters["replayed"] += 1
            return answer(first, headers={"Idempotent-Replayed": "true"})
        _require_enabled(app)
        audience = resolve(app, body, request.query.get("c", ""))
        if not audience.count:
            return answer({"id": "", "errors": ["All included players are not subscribed"]})
        shown = {name: body[name] for name in SHOWN if name in body}
        message = Message(str(uuid4()), history.API, request.at, due_time(body, request.at), shown)
        self._send(app, message, audience, body, key)
        result: Json = {"id": message.id, "external_id": key}
        if audience.errors:
            result["errors"] = audience.errors
        if key:
            app.answers.put(key.lower(), result, request.at)
        return answer(result)

    def _send(self, app: App, message: Message, audience: Audience, body: Json, key: str | None) -> None:
        def go_out() -> None:
            if message.canceled or app.disabled:
                return
            message.successful, message.failed = audience.count, audience.unsubscribed
            message.remaining, message.completed = 0, True
            app.count_volume(message.send_after, audience.count)
            if app.disabled:
                self._counters["disabled"] += 1
            self._deliver(delivery)
            if self.settings.status_webhooks and self.settings.webhook_url:
                for webhook in stream.events(self.settings, delivery):
                    self.on_webhook(webhook)

        delivery = Delivery(
            at=message.send_after,
            id=message.id,
            account=app.id,
            channel=audience.channel,
            recipients=tuple(audience.recipients),
            count=audience.count,
            text=str(child(body, "contents").get("en") or body.get("email_body") or ""),
            body=body,
            line=text(body, "sms_from") or text(body, "email_from_address") or None,
            key=key,
        )
        message.remaining = audience.count
        app.store(message)
        self._schedule(message.send_after, go_out)
        self.catch_up()

    def _cancel(self, request: Request, id: str) -> Response:
        app = self._named_app(request.query)
        self._admit_write(request, app)
        _require_enabled(app)
        message = _find(app, id, request.at)
        if message.completed:
            raise Refusal(400, "Notification has already been sent to all recipients")
        message.canceled, message.remaining = True, 0
        return answer({"success": True})

    def _view(self, request: Request, id: str) -> Response:
        app = self._named_app(request.query)
        self._admit_view(request, app)
        return answer(history.view(app, _find(app, id, request.at)))

    def _export(self, request: Request, id: str) -> Response:
        app = self._named_app(request.query if "app_id" in request.query else request.json())
        url = f"https://exports.example/{_find(app, id, request.at).id}.csv"
        is_history = request.segments[-1] == "history"
        return answer({"success": True, "destination_url": url} if is_history else {"csv_file_url": url})

    def _unsubscribe(self, request: Request, app_id: str, id: str) -> Response:
        """The real token is opaque, and comes in the email. Here it is the address."""
        app, address = self.app(app_id), text(request.query, "token", required=True)
        _find(app, id, request.at)
        known = app.directory.by_token("email", address)
        fields = {"type": "Email", "token": address, "enabled": False}
        app.directory.subscribe(known.owner if known else app.directory.add_user(), fields, request.at)
        return answer({"success": True}, 202)

    def _list(self, request: Request) -> Response:
        app = self._named_app(request.query)
        self._admit_view(request, app)
        return answer(history.page(app, request))

    def _count(self, request: Request) -> Response:
        body = request.json()
        if not body.get("included_segments"):
            raise Refusal(400, "included_segments is required")
        count = segment_size(self._named_app(body), body)
        return answer({"count": count, "uncapped_count": count, "cap_applied": False})

    def _view_app(self, request: Request, app_id: str) -> Response:
        app = self.app(app_id)
        players = max(app.subscribers, len(app.directory.subscriptions))
        counts = {"players": players, "messageable_players": app.subscribers}
        return answer(
            {"id": app.id, "name": "Sandbox"} | ({} if request.query.get("view") == "config" else counts)
        )

    def _list_segments(self, request: Request, app_id: str) -> Response:
        app = self.app(app_id)
        offset, limit = request.number("offset", 0), min(request.number("limit", 300), 300)
        segments = [{"id": _segment_id(name), "name": name, "app_id": app.id} for name in app.segments]
        paging = {"total_count": len(segments), "offset": offset, "limit": limit}
        return answer({**paging, "segments": segments[offset : offset + limit]})

    def _view_segment(self, request: Request, app_id: str, id: str) -> Response:
        for name, size in self.app(app_id).segments.items():
            if _segment_id(name) == id:
                return answer({"subscriber_count": size})
        raise Refusal(404, "Segment not found")

    def _create_events(self, request: Request, app_id: str) -> Response:
        app = self.app(app_id)
        self._admit_write(request, app, "events")
        if len(request.content) > MAX_EVENTS_BODY:
            raise self._limited("event-size", Refusal(413, "The body is larger than 1 MB"))
        events = children(request.json(), "events")
        if not events:
            raise Refusal(400, "events is required")
        for event in [self._read_event(app, fields, request.at) for fields in events]:
            if event.key and app.event_keys.get(event.key, request.at):
                self._counters["replayed"] += 1
                continue
            if event.key:
                app.event_keys.put(event.key, True, request.at)
            self._take_event(event)
        return answer({})

    def _read_event(self, app: App, fields: Json, now: float) -> Delivery:
        name, key = text(fields, "name", required=True), text(fields, "idempotency_key") or None
        user = text(fields, "external_id") or text(fields, "onesignal_id")
        if len(orjson.dumps(fields)) > MAX_EVENT_BYTES:
            raise self._limited(
                "event-size", Refusal(400, f"An event is larger than {MAX_EVENT_BYTES} bytes")
            )
        if len(name) > 128:
            raise Refusal(400, "An event's name is longer than 128 characters")
        if not user:
            raise Refusal(400, "An event needs external_id or onesignal_id")
        if key and not UUID.fullmatch(key):
            raise Refusal(400, "idempotency_key must be a UUID")
        return Delivery(now, str(uuid4()), app.id, "event", (user,), 1, name, fields, key=key)


def _require_enabled(app: App) -> None:
    if app.disabled:
        raise Refusal(403, "This app is disabled: it reached 10 messages per subscription in 15 minutes")


def _find(app: App, id: str, now: float) -> Message:
    message = app.messages.get(id.lower())
    if message is None or not history.readable(message, now):
        raise Refusal(404, "Notification not found")
    return message


def _segment_id(name: str) -> str:
    return str(uuid5(NAMESPACE_URL, name))
