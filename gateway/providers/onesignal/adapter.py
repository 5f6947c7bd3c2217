"""The OneSignal adapter."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from gateway.clock import DAY, SECOND
from gateway.providers import bodies
from gateway.providers.base import KEPT_OPERATIONS, Adapter, Event, Outcome, Reply, Unsent, same_secret
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.onesignal import (
    content,
    events,
    filters,
    lessons,
    sends,
    streams,
    targeting,
    timing,
    users,
)
from gateway.providers.onesignal.reports import OneSignalReports
from gateway.providers.onesignal.routes import KEY_ROUTES, LISTINGS, ROUTES, Endpoint
from gateway.providers.onesignal.sends import KEY, OLD_KEY, app_of
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.reports import Reports
from gateway.providers.routes import Parameters
from gateway.wire import Request, Response, Unreadable, json_response


class OneSignal(Adapter):
    name = "onesignal"
    default_url = "https://api.onesignal.com"
    hosts = ("api.onesignal.com", "onesignal.com")
    routes = ROUTES
    listings = LISTINGS
    key_routes = KEY_ROUTES
    scheme = "Key"
    operations = frozenset({"send", "cancel", "view", "event", "user", "estimate", "other"})
    channels = frozenset({*targeting.CHANNELS, "inbox"})
    own_fields = frozenset({"kind", "delayed_option", "delivery_hour"})

    def read(self, request: Request) -> Call:
        if (found := self.routes.find(request)) is None:
            return self.unknown(request)
        endpoint, path = found
        match endpoint:
            case Endpoint.MESSAGE:
                return sends.message(request, self.settings)
            case Endpoint.START_ACTIVITY:
                return sends.activity_start(request, path, self.settings)
            case Endpoint.UPDATE_ACTIVITY:
                return sends.activity_update(request, path, self.settings)
            case Endpoint.INBOX:
                return sends.inbox(request, path, self.settings)
            case Endpoint.JOURNEY:
                return sends.journey(request, path, self.settings) or self.other(request)
            case Endpoint.EVENTS:
                return events.read(request, app_of(request, path, {}))
            case Endpoint.USER:
                body = bodies.json_object(request) if request.body and request.method != "DELETE" else {}
                return users.read(request, path, body, app_of(request, path, body), self.settings.region)
            case Endpoint.CANCEL:
                return self._repeatable(request, path, {}, "cancel", "messages")
            case Endpoint.VIEW:
                return self._repeatable(request, path, {}, "view", "views")
            case Endpoint.ESTIMATE:
                body = {}
                with suppress(Unreadable):  # it sends nothing
                    body = bodies.json_object(request)
                return self._repeatable(request, path, body, "estimate", "estimates")
            case Endpoint.REPORT | Endpoint.UNSUBSCRIBE:
                call = self.other(request)
                call.account = app_of(request, path, {}) or call.account
                call.reference, call.follows = canonical_id(path["message"]), endpoint is Endpoint.UNSUBSCRIBE
                return call
            case Endpoint.HARMLESS:
                return self.other(request)

    def _repeatable(
        self, request: Request, path: Parameters, body: Mapping[str, Any], operation: str, bucket: str
    ) -> Call:
        app = app_of(request, path, body) or self.settings.account
        return Call(
            request=request,
            operation=operation,
            body=body or None,
            account=app,
            dedupes_for=DAY,
            buckets=(f"{app}/{bucket}",),
            reference=canonical_id(path["message"]) if "message" in path else "",
        )

    def content(self, call: Call) -> list[object]:
        return content.read(call)

    def with_key(self, call: Call, key: str) -> Request:
        request = call.request
        if call.operation == "event":
            return events.with_keys(call, key)
        if call.operation != "send" or call.key or not call.dedupes_for:
            return request
        if KEY in call.body:  # null or empty
            return _edited(call, {KEY: key})
        return request.with_content(bodies.add_member(request.content(), KEY, key))

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        changes = targeting.trimmed(call.body, keep, self.settings.region)
        changes |= filters.trimmed(call.body, keep, self.settings.user_tags)
        if not keep_key:
            changes |= {KEY: bodies.REMOVE, OLD_KEY: bodies.REMOVE}
        return _edited(call, changes)

    def without_schedule(self, call: Call) -> Request:
        return _edited(call, timing.unscheduled(call.body))

    def with_lifetime(self, call: Call, left: int) -> Request:
        return _edited(call, {"ttl": -(-left // SECOND)})

    def judge(self, call: Call, response: Response) -> Reply:
        if response.status < 300 and call.operation in ("user", "view"):
            return self._lesson(call, response)
        if response.status < 300 and call.follows:
            return Reply(Outcome.SENT, facts=lessons.unsubscribed(call))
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
            return Reply(Outcome.NOT_SENT, is_about_recipient=True)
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
        if call.fields["kind"] == "activity_start":
            return json_response(201, {"notification_id": public_id})
        return json_response(200, {"id": public_id, "external_id": call.key or None})

    def viewed(self, call: Call, message: Unsent) -> Response:
        cancelled = message.status == "cancelled"
        if call.operation == "cancel":
            if cancelled:
                return json_response(200, {"success": True})
            return self.error(400, f"the message can no longer be cancelled: it is {message.status}", None)
        if call.operation != "view":
            return self.error(400, f"OneSignal does not have the message: it is {message.status}", None)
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


def _edited(call: Call, changes: Mapping[str, object]) -> Request:
    return call.request.with_content(bodies.set_members(call.request.content(), changes))
