"""The OneSignal adapter."""

from collections.abc import Collection, Mapping
from typing import Any

from gateway.clock import DAY, SECOND
from gateway.providers import bodies
from gateway.providers.base import KEPT_OPERATIONS, Adapter, Call, Event, Outcome, Reply, Unsent, same_secret
from gateway.providers.bodies import lenient_text, text
from gateway.providers.moments import scheduled
from gateway.providers.onesignal import events, lessons, streams, targeting, users
from gateway.providers.onesignal.reports import OneSignalReports
from gateway.providers.onesignal.routes import ROUTES, Endpoint
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.reports import Reports
from gateway.providers.routes import Parameters
from gateway.wire import Request, Response, Unreadable, json_response

KEYS_LAST = 30 * DAY

_KEY = "idempotency_key"
_OLD_KEY = "external_id"  # at the top of a message it is the key's first name, and no recipient
_COUNTED = targeting.FIELDS | {_KEY, _OLD_KEY, "send_after", "email_bcc", "include_unsubscribed"}

_MESSAGE = {"kind": "message"}
# Costed as the largest channel, but matched as push, so that no template slips past a limit on push.
_TEMPLATED = _MESSAGE | {"channel": "push"}
_ACTIVITY_START = {"kind": "activity_start"}
_ACTIVITY_UPDATE = {"kind": "activity_update"}
_INBOX = {"kind": "inbox"}


class OneSignal(Adapter):
    name = "onesignal"
    default_url = "https://api.onesignal.com"
    routes = ROUTES
    operations = frozenset({"send", "cancel", "view", "event", "user", "estimate", "other"})
    channels = frozenset({*targeting.CHANNELS, "inbox"})
    own_fields = frozenset({"kind"})

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        endpoint, path = found
        match endpoint:
            case Endpoint.MESSAGE:
                return self._send(request, path, _MESSAGE, KEYS_LAST)
            case Endpoint.START_ACTIVITY:
                return self._send(request, path, _ACTIVITY_START, KEYS_LAST)
            case Endpoint.UPDATE_ACTIVITY:
                return self._send(request, path, _ACTIVITY_UPDATE, 0)
            case Endpoint.INBOX:
                return self._send(request, path, _INBOX, 0)
            case Endpoint.EVENTS:
                return events.read(request, _app(request, path, {}))
            case Endpoint.USER:
                body = bodies.json_object(request) if request.body and request.method != "DELETE" else {}
                return users.read(request, path, body, _app(request, path, body), self.settings.region)
            case Endpoint.CANCEL:
                return self._repeatable(request, path, {}, "cancel", "messages")
            case Endpoint.VIEW:
                return self._repeatable(request, path, {}, "view", "views")
            case Endpoint.ESTIMATE:
                return self._repeatable(request, path, bodies.json_object(request), "estimate", "estimates")

    def _send(self, request: Request, path: Parameters, kind: Mapping[str, str], keys_last: int) -> Call:
        body = bodies.json_fields(request, _COUNTED)
        if not (app := _app(request, path, body)):
            raise Unreadable("app_id is required")
        channel = "inbox" if kind is _INBOX else targeting.channel(body)
        if not channel and kind is not _MESSAGE:
            channel = "push"
        recipients, aliases = targeting.named(body, self.settings.region)
        if kind is _ACTIVITY_UPDATE:
            audience = f"activity:{path['activity']}"
        else:
            audience = targeting.audience(body, channel, names_someone=bool(recipients))
        call = Call(
            request=request,
            operation="send",
            body=body,
            account=app,
            channel=channel,
            campaign=text(body.get("name") or body.get("template_id"), "name"),
            fields=kind if channel else _TEMPLATED,
            recipients=recipients,
            users=aliases,
            audience=audience,
            trimmable=not audience,
            dedupes_for=keys_last,
            buckets=(f"{app}/messages",),
        )
        if keys_last and (key := body.get(_KEY) or (kind is _MESSAGE and body.get(_OLD_KEY))):
            call.key = canonical_id(text(key, _KEY))
        if "send_after" in body:
            call.send_at = scheduled(text(body["send_after"], "send_after"), "send_after")
        if kind is not _MESSAGE:  # the inbox and Live Activities need no permission to push
            call.reaches_opted_out = True
        elif channel in ("email", ""):
            call.copies += len(bodies.texts(body.get("email_bcc"), "email_bcc"))
            call.reaches_opted_out = bodies.flag(body.get("include_unsubscribed"))
        return call

    def _repeatable(
        self, request: Request, path: Parameters, body: Mapping[str, Any], operation: str, bucket: str
    ) -> Call:
        app = _app(request, path, body) or self.settings.account
        return Call(
            request=request,
            operation=operation,
            body=body or None,
            account=app,
            dedupes_for=DAY,
            buckets=(f"{app}/{bucket}",),
            reference=canonical_id(path["message"]) if "message" in path else "",
        )

    def with_key(self, call: Call, key: str) -> Request:
        request = call.request
        if call.operation == "event":
            return events.with_keys(call, key)
        if call.operation != "send" or call.key or not call.dedupes_for:
            return request
        if _KEY in call.body:  # null or empty
            return request.with_content(bodies.set_members(request.content(), {_KEY: key}))
        return request.with_content(bodies.add_member(request.content(), _KEY, key))

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        changes = targeting.trimmed(call.body, keep, self.settings.region)
        if not keep_key:
            changes |= {_KEY: bodies.REMOVE, _OLD_KEY: bodies.REMOVE}
        return call.request.with_content(bodies.set_members(call.request.content(), changes))

    def judge(self, call: Call, response: Response) -> Reply:
        if response.status < 300 and call.operation in ("user", "view"):
            return self._lesson(call, response)
        if response.status >= 300 or call.operation not in KEPT_OPERATIONS:
            return super().judge(call, response)
        answer = response.json()
        if call.operation == "event":
            return Reply(Outcome.NOT_SENT if events.all_failed(call, answer) else Outcome.SENT)
        provider_id = lenient_text(answer, "id") or lenient_text(answer, "notification_id")
        if provider_id or call.fields["kind"] != "message":
            return Reply(Outcome.SENT, provider_id=provider_id)
        # An answer without an id says nobody was subscribed. One that is not JSON says nothing.
        if isinstance(answer, dict):
            return Reply(Outcome.NOT_SENT)
        return Reply(Outcome.UNKNOWN, retriable=True)

    def _lesson(self, call: Call, response: Response) -> Reply:
        path = found[1] if (found := self.routes.find(call.request)) else {}
        if call.operation == "view" and path.keys().isdisjoint(("alias", "subscription")):
            return Reply(Outcome.SENT)
        return Reply(Outcome.SENT, facts=lessons.learn(call, path, response.json(), self.settings.region))

    def error(self, status: int, reason: str, retry_after: int | None) -> Response:
        return json_response(status, {"errors": [reason]})

    def accepted(self, call: Call, public_id: str, now: int) -> Response:
        if call.operation != "send":
            return json_response(200, {})
        if call.fields == _ACTIVITY_START:
            return json_response(201, {"notification_id": public_id})
        return json_response(200, {"id": public_id, "external_id": call.key or None})

    def viewed(self, call: Call, message: Unsent) -> Response:
        cancelled = message.status == "cancelled"
        if call.operation == "cancel":
            if cancelled:
                return json_response(200, {"success": True})
            return self.error(400, f"the message can no longer be cancelled: it is {message.status}", None)
        count = max(len(message.recipients), 1)
        return json_response(
            200,
            {
                "id": message.id,
                "app_id": call.account,
                "queued_at": message.created // SECOND,
                "completed_at": None,
                "canceled": cancelled,
                "remaining": count if message.status in ("deferred", "sending", "unknown") else 0,
                "errored": count if message.status in ("undeliverable", "failed") else 0,
                "successful": 0,
                "failed": 0,
                "converted": 0,
                "sendgate_status": message.status,
            },
        )

    def reports(self, account: str, api_key: str, organization_key: str) -> Reports:
        return OneSignalReports(account, api_key, organization_key)

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        """Event Streams sign nothing, but send whatever headers they are given."""
        if "Authorization" not in request.headers:
            return None
        return same_secret(request.headers["Authorization"].removeprefix("Bearer ").strip(), secret)

    def read_webhook(self, request: Request) -> Event:
        return streams.read(request)


def _app(request: Request, path: Parameters, body: Mapping[str, Any]) -> str:
    """The app a request is for. The path decides; elsewhere the body and the query string must agree."""
    app = canonical_id(path.get("app") or text(body.get("app_id"), "app_id")).lower()
    if request.query and "app" not in path:
        for value in bodies.form(request.query).get("app_id", ()):
            in_query = canonical_id(text(value, "app_id")).lower()
            if app and in_query != app:
                raise Unreadable("app_id is given twice, with different values")
            app = in_query
    return app
