"""The App API's sends: whom each is for, when, and until when. None of them takes a key."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from msgspec.structs import replace

from gateway.addresses import normalise
from gateway.clock import SECOND
from gateway.providers import bodies
from gateway.providers.bodies import REMOVE, lenient_text, text
from gateway.providers.call import Call
from gateway.providers.customerio import fields, ids, people
from gateway.providers.moments import from_unix, moment
from gateway.providers.routes import Parameters
from gateway.wire import Request, Unreadable

CHANNELS = frozenset({"email", "push", "sms", "whatsapp", "in_app", "inbox"})

_OTHER_NAMES = {"inbox_message": "inbox", "twilio": "sms"}
_SELECTORS = ("recipients", "data_file_url")
_COUNTED = frozenset(
    {"identifiers", "to", "cc", "bcc", "transactional_message_id", "send_at", "send_to_unsubscribed"}
    | {"scheduled_at", "send_now", "expires_after", "instance_id", *_SELECTORS, *people.BROADCAST_LISTS}
)
_READ = _COUNTED | {"from", "type", "name", "notification_type", "push_payload"}
_UNSCHEDULED = dict.fromkeys(("scheduled_at", "timezone", "tz_match_enabled"), REMOVE)
_FIRST_WORD = re.compile(r"\w*")
_LAST_SEGMENT = re.compile(r"[^/]+/*$")

Body = Mapping[str, Any]


def read(call: Call, route: str, path: Parameters, region: str) -> None:
    """Fills in a call that is `other` so far. Some of these routes send only with certain fields."""
    call.body = bodies.json_fields(call.request, _COUNTED) if call.request.body else {}
    body, campaign = fields.spelled(call.body, _READ), path.get("campaign", "")
    call.operation, call.campaign = "send", campaign
    match route:
        case "transactional":
            _transactional(call, body, _channel(path["channel"]), region)
        case "broadcast" | "repeatable":
            _trigger(call, body, route, region)
        case "create_newsletter":
            _new_newsletter(call, body)
        case "schedule_newsletter" if from_unix(body.get("scheduled_at")) == 0:
            call.operation, call.campaign = "cancel", ""
            call.reference = ids.reference("newsletter", campaign)
        case "send_newsletter" | "schedule_newsletter":
            call.fields, call.audience = {"kind": "newsletter"}, _audience("newsletter", campaign, body)
            call.send_at = _send_at(body, "scheduled_at") if route == "schedule_newsletter" else None
        case "test":
            _addressed(call, body, "email", region)
            call.fields, call.buckets = {"kind": "test"}, ("test", "app")  # it has a daily quota of its own
        case _:
            _live_notification(call, body, route, region)


def _transactional(call: Call, body: Body, channel: str, region: str) -> None:
    _addressed(call, body, channel, region)
    call.fields, call.buckets = {"kind": "transactional", "class": "transactional"}, ("transactional",)
    call.campaign = text(body.get("transactional_message_id"), "transactional_message_id").lower()
    call.send_at = _send_at(body, "send_at")
    if channel in ("sms", "whatsapp") and "{" not in (sender := lenient_text(body, "from")):
        call.line = normalise(sender.removeprefix("whatsapp:"), region)
    if channel in ("in_app", "inbox"):  # shown only to somebody who opens the app
        call.reaches_opted_out = True
    elif (reaches := body.get("send_to_unsubscribed")) is not None:
        call.reaches_opted_out = bodies.flag(reaches)


def _addressed(call: Call, body: Body, channel: str, region: str) -> None:
    call.channel, call.reaches_opted_out = channel, None  # by default it does, but its template may say no
    call.recipients, call.known_as, call.copies = people.transactional(body, channel, region)


def _trigger(call: Call, body: Body, kind: str, region: str) -> None:
    call.fields, call.buckets = {"kind": kind}, ("broadcast" if kind == "broadcast" else "app",)
    everyone = (each for name in people.BROADCAST_LISTS for each in people.listed(body, name, region))
    call.recipients = list(dict.fromkeys(everyone))
    call.trimmable = bool(call.recipients) and not any(map(body.get, _SELECTORS))
    if not call.trimmable:
        call.audience = _audience(kind, call.campaign, body)
    call.send_at = _send_at(body, "scheduled_at")
    call.lifetime = from_unix(body.get("expires_after")) or None


def _new_newsletter(call: Call, body: Body) -> None:
    if not (body.get("send_now") or body.get("scheduled_at")):
        call.operation = "other"  # a draft
        return
    call.fields, call.audience = {"kind": "newsletter"}, _audience("newsletter", "", body)
    call.campaign, call.channel = lenient_text(body, "name"), _channel(lenient_text(body, "type"))
    call.send_at = None if body.get("send_now") else _send_at(body, "scheduled_at")


def _live_notification(call: Call, body: Body, route: str, region: str) -> None:
    call.reference = "" if route == "start_live" else lenient_text(body, "instance_id")
    if route == "end_live" and not fields.folded(body.get("push_payload")).get("alert"):
        call.operation = "cancel"
        return
    call.fields = {"kind": "live_notification", "class": "transactional"}
    if route == "start_live":
        _addressed(call, body, "push", region)
        call.campaign, call.can_be_followed = lenient_text(body, "notification_type"), True
    else:
        call.channel, call.reaches_opted_out = "push", None
        call.follows, call.audience = True, _audience("live_notification", call.reference, {})


def _channel(name: str) -> str:
    word = match[0].lower() if (match := _FIRST_WORD.match(name)) else ""
    return word if word in CHANNELS else _OTHER_NAMES.get(word, "")


def _audience(kind: str, campaign: str, body: Body) -> str:
    return bodies.canonical({kind: campaign} | {name: body.get(name) for name in _SELECTORS})


def _send_at(body: Body, name: str) -> int | None:
    """What is no time, or one before 1970 (as Go writes a time that was never set), is counted now."""
    if not (value := body.get(name)):
        return None
    if (found := from_unix(value)) is not None:
        return found or None
    if isinstance(value, int | float) and not isinstance(value, bool) and value > 0:
        raise Unreadable(f"{name} must be a Unix time, in seconds")
    return moment(value) if isinstance(value, str) else None


def with_recipients(call: Call, keep: Collection[str], region: str) -> Request:
    """A list that ends up empty goes altogether."""
    body, content, wanted = fields.spelled(call.body, _READ), call.request.content(), set(keep)
    for name in people.BROADCAST_LISTS:
        content = _trimmed(content, call.body, name, [e in wanted for e in people.listed(body, name, region)])
    return call.request.with_content(content)


def _trimmed(content: bytes, document: Body, name: str, stays: list[bool]) -> bytes:
    if all(stays):
        return content
    if not any(stays):
        return fields.set_fields(content, document, {name: REMOVE})
    return fields.edit_list(content, name, lambda index, entry: entry if stays[index] else "")


def without_schedule(call: Call, route: str) -> Request:
    match route:
        case "create_newsletter":
            return fields.changed(call, _UNSCHEDULED | {"send_now": True})
        case "schedule_newsletter":
            request = fields.changed(call, _UNSCHEDULED)
            return replace(request, path=_LAST_SEGMENT.sub("send", request.path))
    return fields.changed(call, {"send_at" if route == "transactional" else "scheduled_at": REMOVE})


def with_lifetime(call: Call, left: int) -> Request:
    return fields.changed(call, {"expires_after": max(left // SECOND, 1)})  # 0 would be for ever
