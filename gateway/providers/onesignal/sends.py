"""Requests that send something to people: messages, Live Activities, the inbox and journeys."""

from collections.abc import Mapping
from typing import Any

from gateway.clock import DAY
from gateway.providers import bodies
from gateway.providers.base import Settings
from gateway.providers.bodies import lenient_text, text
from gateway.providers.call import Call
from gateway.providers.onesignal import filters, targeting, timing
from gateway.providers.onesignal.targeting import canonical_id
from gateway.providers.routes import Parameters
from gateway.providers.segments import LONGEST, segments
from gateway.wire import Request, Unreadable

KEY = "idempotency_key"
OLD_KEY = "external_id"  # at the top of a message it is the key's first name, and no recipient
KEYS_LAST = 30 * DAY

_COUNTED = targeting.FIELDS | timing.FIELDS | {KEY, OLD_KEY, "app_ids", "email_bcc", "include_unsubscribed"}
_COUNTED_WITH_APP = _COUNTED | {"app_id"}  # unless it is in the query string, where it may also be


def message(request: Request, settings: Settings) -> Call:
    body = bodies.json_fields(request, _COUNTED if "app_id" in request.query else _COUNTED_WITH_APP)
    call = _send(request, {}, body, "message", targeting.channel(body, request.query), settings)
    call.dedupes_for = KEYS_LAST
    if KEY in body or OLD_KEY in body:
        call.key = canonical_id(text(body.get(KEY) or None, KEY) or lenient_text(body, OLD_KEY))
    if "ttl" in body and call.channel in ("push", ""):
        call.lifetime = timing.lifetime(body)
    if (
        call.channel == "sms"
        and isinstance(contents := body.get("contents"), dict)
        and not body.get("sms_media_urls")
    ):
        call.segments = max(
            (segments(lenient_text(contents, language)[:LONGEST]) for language in contents), default=1
        )
    if call.channel in ("email", ""):
        _read_email(call, body)
    return call


def activity_start(request: Request, path: Parameters, settings: Settings) -> Call:
    call = _without_permission(request, path, "activity_start", "push", settings)
    call.dedupes_for, call.key = KEYS_LAST, canonical_id(text(call.body.get(KEY) or None, KEY))
    return call


def activity_update(request: Request, path: Parameters, settings: Settings) -> Call:
    call = _without_permission(request, path, "activity_update", "push", settings)
    call.audience, call.trimmable = f"activity:{path['activity']}", False
    return call


def inbox(request: Request, path: Parameters, settings: Settings) -> Call:
    return _without_permission(request, path, "inbox", "inbox", settings)


def journey(request: Request, path: Parameters, settings: Settings) -> Call | None:
    """None for an edit that does not set the journey going."""
    body = bodies.json_fields(request, {"state"})
    if lenient_text(body, "state").lower() not in ("active", "scheduled"):
        return None
    return _send(request, path, body, "journey", "", settings)


def app_of(request: Request, path: Parameters, body: Mapping[str, Any]) -> str:
    """The app a request is for. The path decides; elsewhere the body and the query string must agree."""
    app = canonical_id(path["app"] if "app" in path else text(body.get("app_id"), "app_id")).lower()
    if request.query and "app" not in path:
        for value in bodies.form(request.query).get("app_id", ()):
            in_query = canonical_id(text(value, "app_id")).lower()
            if app and in_query and in_query != app:
                raise Unreadable("app_id is given twice, with different values")
            app = in_query or app
    return app


def _without_permission(
    request: Request, path: Parameters, kind: str, channel: str, settings: Settings
) -> Call:
    """The inbox and Live Activities need no permission to push."""
    call = _send(request, path, bodies.json_fields(request, _COUNTED), kind, channel, settings)
    call.reaches_opted_out = True
    return call


def _send(
    request: Request, path: Parameters, body: dict[str, Any], kind: str, channel: str, settings: Settings
) -> Call:
    app, copies = app_of(request, path, body), 1
    if "app_ids" in body and "app" not in path:
        # A request has one account, so that one is charged for the deliveries of them all.
        apps = {app, *(canonical_id(each).lower() for each in bodies.texts(body["app_ids"], "app_ids"))} - {
            ""
        }
        app, copies = app or min(apps, default=""), len(apps)
    if not app:
        raise Unreadable("app_id is required")

    recipients, users = targeting.named(body, settings.region)
    audience = ""
    if not (recipients and targeting.SELECTORS.isdisjoint(body)):
        if not body.get("included_segments") and (matched := filters.users(body, settings.user_tags)):
            recipients, users = list(dict.fromkeys(recipients + matched)), users.union(matched)
        else:
            audience = targeting.audience(body, channel, names_someone=bool(recipients))

    call = Call(
        request=request,
        operation="send",
        body=body,
        account=app,
        channel=channel,
        # Without a channel it is costed as the largest, but matched as push: no template slips past a limit on that.
        fields={"kind": kind} if channel else {"kind": kind, "channel": "push"},
        recipients=recipients,
        users=users,
        audience=audience,
        copies=copies,
        trimmable=not audience,
        buckets=(f"{app}/messages",),
    )
    if "name" in body or "template_id" in body:
        call.campaign = lenient_text(body, "name") or lenient_text(body, "template_id")
    if not timing.FIELDS.isdisjoint(body):
        call.send_at, call.fields = timing.start(body), {**call.fields, **timing.policy_fields(body)}
    return call


def _read_email(call: Call, body: Mapping[str, Any]) -> None:
    call.copies *= 1 + len(bodies.texts(body.get("email_bcc"), "email_bcc"))
    stated = body.get("include_unsubscribed")
    is_inherited = stated is None and call.channel and body.get("template_id")
    call.reaches_opted_out = None if is_inherited else bodies.flag(stated)
    # An unsubscribe by token names only the message, which tells who it was if there was one address.
    call.can_be_followed = (
        bool(call.channel) and len(call.recipients) == 1 and not (call.users or call.audience)
    )
