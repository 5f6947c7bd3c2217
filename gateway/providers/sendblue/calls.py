"""Reading Sendblue's requests: who is reached, on which line, and about which earlier message."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from gateway.addresses import normalise
from gateway.clock import DAY, HOUR
from gateway.providers import bodies
from gateway.providers.base import Settings
from gateway.providers.bodies import lenient_text, required, text, texts
from gateway.providers.call import Call
from gateway.providers.content import embedded, members
from gateway.providers.routes import Parameters
from gateway.providers.sendblue.routes import Route
from gateway.wire import Request, Unreadable

CARD_KEY_LASTS = HOUR  # Sendblue does not say
PARENT_IN_FORM = "reply_to[message_handle]"

_COUNTED = frozenset({"number", "numbers", "from_number", "group_id", "opted_out", "opt_out", "optOut"})
_LIST_PUNCTUATION = re.compile(r'[,\[\]"]')


def read(request: Request, route: Route, path: Parameters, settings: Settings) -> Call:
    call, region = Call(request=request, operation=route, account=settings.account), settings.region
    match route:
        case "message" | "group-message" | "verification":
            _message(call, route, region)
        case "card":
            _card(call, path["handle"])
        case "facetime":
            _facetime(call, region)
        case "reaction":
            _reaction(call, region)
        case "typing" | "read":
            _signal(call, region)
        case "opt-out" | "contact":
            _consent(call, path, region)
        case "modify-group":
            call.operation, call.body, call.buckets = "group", _body(request, ()), ("group",)
        case _:
            _query(call, route, path, region)
    return call


def content(call: Call) -> list[object]:
    """A card is given whole when it is sent, and by its parts when it is updated."""
    body = call.body or {}
    card = embedded(body.get("app_card")) or body
    return members(body, ("content", "media_url", "media_urls")) + members(card, ("layout", "fallback_text"))


def _body(request: Request, counted: Collection[str] = _COUNTED) -> dict[str, Any]:
    if not request.body:
        bodies.refuse_strays(request.query, counted, "the query string")
        return {}
    if not bodies.is_json(request):
        return bodies.form_fields(request, counted)
    body = bodies.json_fields(request, counted)
    bodies.refuse_respellings(body, counted)
    return body


def _on_line(call: Call, operation: str, line: object, region: str) -> None:
    """What the calls that a contact can see have in common."""
    call.operation, call.channel, call.fields = operation, "imessage", {"group": "none"}
    call.line = normalise(text(line, "from_number"), region)
    call.buckets = (f"{operation}/{call.line}",)
    call.is_retry = call.request.headers.get("X-Stainless-Retry-Count", "0") != "0"


def _message(call: Call, route: Route, region: str) -> None:
    call.body = body = _body(call.request)
    _on_line(call, "send", body.get("from_number"), region)
    if route == "group-message":
        _group(call, region)
    else:
        call.recipients = [_contact(required(body, "number"), region)]
    if route == "verification":
        call.fields = {**call.fields, "kind": "verification"}
        return
    call.takes_line = call.can_be_followed = True
    call.reference = lenient_text(body.get("reply_to"), "message_handle") or lenient_text(
        body, PARENT_IN_FORM
    )


def _group(call: Call, region: str) -> None:
    members = _contacts(texts(call.body.get("numbers"), "numbers"), region)
    if group := text(call.body.get("group_id"), "group_id").strip():
        call.recipients = list(dict.fromkeys([f"group:{group}", *members]))
    elif members:
        call.recipients = members
    else:
        raise Unreadable("numbers or group_id is required")
    call.fields = {"group": "existing" if group else "new"}


def _card(call: Call, handle: str) -> None:
    """It goes where the card went, whatever its body says."""
    call.body = _body(call.request, ())
    _on_line(call, "send", None, "")
    call.reference, call.audience = handle, f"conversation:{handle}"
    call.follows = call.can_be_followed = True
    if key := text(call.body.get("idempotency_key"), "idempotency_key"):
        # Sendblue keeps each card's keys apart.
        call.key, call.dedupes_for = f"{handle}/{key}", CARD_KEY_LASTS


def _facetime(call: Call, region: str) -> None:
    call.body = body = _body(call.request, ("phoneNumber", "fromNumber"))
    _on_line(call, "send", text(body.get("fromNumber"), "fromNumber"), region)
    call.recipients = [_contact(required(body, "phoneNumber"), region)]
    call.fields = {**call.fields, "kind": "facetime"}
    call.lifetime = 0  # the caller joins with what the answer holds, so later it would ring with nobody there


def _reaction(call: Call, region: str) -> None:
    call.body = body = _body(call.request)
    _on_line(call, "reaction", body.get("from_number"), region)
    call.reference, call.follows = lenient_text(body, "message_handle"), True


def _signal(call: Call, region: str) -> None:
    """Typing, or a read receipt. Older clients put the number in the query."""
    call.body = body = _body(call.request, ("from_number",))
    _on_line(call, call.operation, body.get("from_number"), region)
    in_query = bodies.form(call.request.query).get("number", [])
    call.recipients = _contacts([lenient_text(body, "number"), *in_query], region)
    call.takes_line, call.dedupes_for = bool(call.recipients and body), DAY


def _consent(call: Call, path: Parameters, region: str) -> None:
    call.body, call.dedupes_for = _body(call.request), DAY
    if asked_opt_out(call) is None:
        call.operation = "other"
        return
    call.operation, call.buckets = "consent", ("consent",)
    call.recipients = [_contact(path.get("number") or required(call.body, "number"), region)]


def asked_opt_out(call: Call) -> object:
    """What a contact call sets the opt-out to, as it was written; None for an update that leaves it alone."""
    is_update = call.request.method.upper() == "PUT"
    values = map(call.body.get, ("opt_out", "optOut") if is_update else ("opted_out",))
    return next((value for value in values if value is not None), None if is_update else True)


def _query(call: Call, route: Route, path: Parameters, region: str) -> None:
    query = bodies.form(call.request.query)
    call.operation = {"status": "view", "delete": "cancel"}.get(route, route)
    call.dedupes_for, call.buckets = DAY, (call.operation,)
    if route == "lookup":
        call.recipients = _contacts(query.get("number", []), region)
    elif call.operation in ("view", "cancel"):
        call.reference = path.get("handle") or text(query.get("handle", [""])[-1], "handle")


def _contact(number: str, region: str) -> str:
    if "," in number or not (address := normalise(number, region)):
        raise Unreadable("each number must be one phone number or email")
    return address


def _contacts(numbers: Iterable[str], region: str) -> list[str]:
    """Forms and no-code tools write a list as one text. All who could be meant are counted."""
    parts = (part for each in numbers for part in _LIST_PUNCTUATION.split(text(each, "number")))
    return list(dict.fromkeys(filter(None, (normalise(part, region) for part in parts))))
