"""Custom events: each has its own user, its own key and its own size limit."""

import json
from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Any
from uuid import UUID

from gateway.clock import HOUR
from gateway.providers.bodies import (
    add_member,
    elements,
    json_fields,
    lenient_text,
    members,
    set_members,
    text,
)
from gateway.providers.call import Call
from gateway.providers.onesignal.targeting import addresses
from gateway.wire import Request, Unreadable

KEY = "idempotency_key"
KEYS_LAST = 4 * HOUR
MAX_EVENT_BYTES = 2024

# "1 MB" can be read two ways: refuse only past the larger, and grow a body only up to the smaller.
MAX_BODY_BYTES = 2**20
_SAFE_BODY_BYTES = 10**6
_KEY_BYTES = len(f',"{KEY}":"{UUID(int=0)}"')


def read(request: Request, app: str) -> Call:
    content = request.content()
    if len(content) > MAX_BODY_BYTES:
        raise Unreadable("a request with custom events may be at most 1 MB", 413)
    body = json_fields(request, {"events"})
    events = body.get("events")
    if not (isinstance(events, list) and events and all(isinstance(event, dict) for event in events)):
        raise Unreadable("events must be a list of objects, with at least one")
    for index, event in enumerate(events):
        if (size := _compact_size(event)) > MAX_EVENT_BYTES:
            raise Unreadable(f"events[{index}] is {size} bytes; an event may be at most {MAX_EVENT_BYTES}")

    keys = [text(event.get(KEY), KEY) for event in events]
    users = list(dict.fromkeys(filter(None, map(_user, events))))
    all_get_keys = all(keys) or len(list(_room_for_keys(content.decode(), events))) == keys.count("")
    return Call(
        request=request,
        operation="event",
        body=body,
        account=app,
        recipients=users,
        users=frozenset(users),
        key=_joint_key(keys) if all(keys) else "",
        dedupes_for=KEYS_LAST if all_get_keys else 0,
        buckets=(f"{app}/events",),
    )


def with_keys(call: Call, key: str) -> Request:
    """Gives each event that has no key, and room for one, a key of its own derived from `key`."""
    source = call.request.content().decode()
    events = call.body["events"]
    pieces, copied = [], 0
    for index, start, end in _room_for_keys(source, events):
        own = str(UUID(bytes=sha256(f"{key}/{index}".encode()).digest()[:16], version=4))
        event = source[start:end].encode()
        keyed = set_members(event, {KEY: own}) if KEY in events[index] else add_member(event, KEY, own)
        pieces += [source[copied:start].encode(), keyed]
        copied = end
    if not pieces:
        return call.request
    return call.request.with_content(b"".join(pieces) + source[copied:].encode())


def all_failed(call: Call, answer: object) -> bool:
    """A success may list events that were not taken."""
    errors = answer.get("errors") if isinstance(answer, dict) else None
    return isinstance(errors, list) and len(errors) >= len(call.body["events"])


def _room_for_keys(source: str, events: list[dict[str, Any]]) -> Iterator[tuple[int, int, int]]:
    """The index, start and end of each event that lacks a key and can take one."""
    room = _SAFE_BODY_BYTES - len(source.encode())
    arrays = [value_start for name, _, value_start, _ in members(source) if name == "events"]
    if len(arrays) > 1:
        raise Unreadable("the JSON key events is repeated")
    for index, (start, end) in enumerate(elements(source, arrays[0])):
        fits = min(room, MAX_EVENT_BYTES - len(source[start:end].encode())) >= _KEY_BYTES
        if fits and events[index].get(KEY) in (None, ""):
            room -= _KEY_BYTES
            yield index, start, end


def _compact_size(event: Mapping[str, Any]) -> int:
    return len(json.dumps(event, ensure_ascii=False, separators=(",", ":")).encode(errors="replace"))


def _user(event: Mapping[str, Any]) -> str:
    for label in ("external_id", "onesignal_id"):
        if alias := lenient_text(event, label):
            return addresses(label, [alias])[0]
    return ""


def _joint_key(keys: list[str]) -> str:
    return keys[0] if len(keys) == 1 else sha256(json.dumps(keys).encode()).hexdigest()
