"""Calls to the Track and Pipelines APIs. An event in one can start a campaign, and so is counted.

They carry a customer's data as well, so none is refused for its body: what cannot be read counts as one event.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple
from uuid import UUID, uuid5

from gateway.addresses import normalise
from gateway.clock import HOUR
from gateway.providers import bodies
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.customerio import fields, ids, people
from gateway.providers.customerio.fields import folded
from gateway.providers.customerio.routes import PIPELINES
from gateway.providers.facts import Consent
from gateway.providers.routes import Parameters
from gateway.wire import Request, Unreadable

# Customer.io does not say how long it remembers an event's id. This is an assumption, kept short.
KEYS_LAST = HOUR

_ULID = re.compile(r"[0-7][0-9A-HJKMNP-TV-Z]{25}", re.IGNORECASE | re.ASCII)
_BATCHES = ("entity_batch", "pipelines_batch")
_LARGEST_BATCH, _LARGEST_ENTITY, _ID_SIZE = 500_000, 32_000, 45  # bytes
# Pipelines has no other way to say these things than as events.
_SUPPRESSES = {"User Suppressed": True, "User Unsuppressed": False}
_NOT_EVENTS = frozenset(
    {"Device Created or Updated", "Device Deleted", "User Deleted", "Relationship Deleted", "Object Deleted"}
    | {"Report Delivery Event", *_SUPPRESSES}
)


class Item(NamedTuple):
    """One thing that a call does. A batch has several."""

    person: str = ""
    is_event: bool = False
    name: str = ""
    id: str = ""
    consent: Consent | None = None


def read(call: Call, route: str, path: Parameters, region: str) -> None:
    api = "pipelines" if route in PIPELINES else "track"
    call.operation, call.buckets = "track", (api,)
    call.fields = {"kind": api} if api == "pipelines" else {}
    call.body, can_edit = _document(call.request)
    if not (events := [item for item in items(call, route, path, region) if item.is_event]):
        return

    call.operation = "event"
    call.recipients = list(dict.fromkeys(event.person for event in events if event.person))
    call.copies = -(-len(events) // max(len(call.recipients), 1))
    call.trimmable = can_edit and route in _BATCHES and bool(call.recipients)
    if len(names := {event.name for event in events}) == 1:
        call.campaign = names.pop()

    # A Track id that is no ULID stays the caller's, and deduplicates nothing.
    own = [event.id for event in events if event.id]
    are_keys = api == "pipelines" or all(map(_ULID.fullmatch, own))
    if are_keys and (len(own) == len(events) or (can_edit and _has_room(call, route, len(events)))):
        call.dedupes_for = KEYS_LAST
    if own and are_keys and route in ("event", "entity"):
        call.key = own[0].upper()


def items(call: Call, route: str, path: Parameters, region: str) -> list[Item]:
    body = folded(call.body)
    person = people.by_look(path["person"], region) if "person" in path else ""
    match route:
        case "event":
            person = person or _anonymous(body, folded(body.get("data")), region)
            return [Item(person, True, lenient_text(body, "name"), lenient_text(body, "id"))]
        case "form":
            return [Item(_first(folded(body.get("data")), region), True, path["form"])]
        case "identify":
            return [Item(consent=_unsubscribe(person, body))]
        case "suppress" | "unsuppress":
            return [Item(consent=Consent(person, route == "suppress"))]
    if call.body is None:
        return [Item(is_event=True)]
    if not isinstance(entries := body.get("batch") if route in _BATCHES else [body], list):
        return []
    if route not in PIPELINES:
        return [_entity(folded(entry), region) for entry in entries]
    kind = "" if route in _BATCHES else route.removeprefix("pipelines_")
    return [_pipelines(folded(entry), kind, region) for entry in entries]


def _entity(entry: Mapping[str, Any], region: str) -> Item:
    if lenient_text(entry, "type").lower() in ("object", "delivery"):
        return Item()
    identifiers, attributes = folded(entry.get("identifiers")), folded(entry.get("attributes"))
    person = _first(identifiers, region)
    match action := lenient_text(entry, "action").lower():
        case "event" | "page" | "screen":
            person = person or _anonymous(identifiers | dict(entry), attributes, region)
            return Item(person, True, lenient_text(entry, "name"), lenient_text(entry, "id"))
        case "identify":
            return Item(consent=_unsubscribe(person, attributes))
        case "suppress" | "unsuppress" if person:
            return Item(consent=Consent(person, action == "suppress"))
    return Item()


def _pipelines(entry: Mapping[str, Any], kind: str, region: str) -> Item:
    user, anonymous = lenient_text(entry, "userid").strip(), lenient_text(entry, "anonymousid")
    person = people.by_look(user, region) if user else ""
    kind = kind or lenient_text(entry, "type").lower()
    if kind == "identify":
        traits = folded(entry.get("traits"))
        return Item(consent=_unsubscribe(person or normalise(lenient_text(traits, "email"), region), traits))
    name = lenient_text(entry, "name" if kind in ("page", "screen") else "event")
    if kind == "track" and name in _NOT_EVENTS:
        return Item(consent=Consent(person, _SUPPRESSES[name]) if person and name in _SUPPRESSES else None)
    if kind in ("group", "alias"):
        return Item()
    person = person or _anonymous({"anonymous_id": anonymous}, folded(entry.get("properties")), region)
    return Item(person, True, name, lenient_text(entry, "messageid"))


def _first(identifiers: Mapping[str, Any], region: str) -> str:
    return next(iter(people.identified(identifiers, region)), "")


def _anonymous(event: Mapping[str, Any], data: Mapping[str, Any], region: str) -> str:
    """An anonymous event with a `recipient` is how an invitation is sent to somebody who has no profile."""
    if invited := normalise(lenient_text(data, "recipient"), region):
        return invited
    return f"anonymous_id:{given}" if (given := lenient_text(event, "anonymous_id")) else ""


def _unsubscribe(person: str, attributes: Mapping[str, Any]) -> Consent | None:
    said = attributes.get("unsubscribed")
    value = str(said).lower() if isinstance(said, bool | str) else ""
    if not person or value not in ("true", "false"):
        return None
    return Consent(person, value == "true", is_unsubscribe=True)


def _document(request: Request) -> tuple[dict[str, Any] | None, bool]:
    """The body, if it can be read at all, and whether it is JSON that can be edited safely."""
    try:
        if not bodies.is_json(request):
            return _form(request), False
        document = bodies.json_object(request)
    except Unreadable:
        return _loosely(request), False
    return document, len(folded(document)) == len(document)


def _form(request: Request) -> dict[str, Any]:
    document: dict[str, Any] = {name: values[-1] for name, values in bodies.form(request.content()).items()}
    data = {name[5:-1]: value for name, value in document.items() if name.startswith("data[")}
    return document | {"data": data}


def _loosely(request: Request) -> dict[str, Any] | None:
    """Of a repeated name the last holds, and a byte that is not UTF-8 is passed over."""
    try:
        document = json.loads(request.content().decode(errors="replace"))
    except (Unreadable, ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) else None


def _has_room(call: Call, route: str, events: int) -> bool:
    """Whether ids can be added. Pipelines answers a request that is too large with 200, and drops it."""
    if route in ("event", "form"):
        return route == "event"
    largest = _LARGEST_BATCH if route in _BATCHES else _LARGEST_ENTITY
    return len(call.request.content()) + events * _ID_SIZE <= largest


def with_key(call: Call, route: str, found: list[Item], key: UUID) -> Request:
    """The request, with an id for each event that has none."""
    name = "messageId" if route in PIPELINES else "id"
    lacks_id = [item.is_event and not item.id for item in found]
    if not any(lacks_id):
        return call.request
    if route not in _BATCHES:
        return fields.changed(call, {name: ids.ulid(key)})
    entries = folded(call.body)["batch"]

    def keyed(index: int, entry: str) -> str:
        if not lacks_id[index] or not isinstance(entries[index], dict):
            return entry
        own = {name: ids.ulid(uuid5(key, str(index)))}
        return fields.set_fields(entry.encode(), entries[index], own).decode()

    return call.request.with_content(fields.edit_list(call.request.content(), "batch", keyed))


def with_recipients(call: Call, found: list[Item], keep: Collection[str], *, with_rest: bool) -> Request:
    """The batch with these people's events. What is nobody's event goes in just one of a batch's parts."""
    wanted = set(keep)
    stays = [item.person in wanted if item.person else with_rest for item in found]
    content = fields.edit_list(call.request.content(), "batch", lambda at, entry: entry if stays[at] else "")
    return call.request.with_content(content)
