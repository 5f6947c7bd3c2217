"""Reading JSON and form bodies so that the gateway and the provider cannot disagree, and editing them."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import parse_qs, quote_plus, unquote_plus

import orjson

from gateway.wire import CONTENT_TYPE, Request, Unreadable

MAX_NESTING = 64
MAX_FORM_FIELDS = 12_000  # a form may name each of many recipients in a field of its own
REMOVE = object()

_NOT_TEXT = (bool, list, dict)
_PUNCTUATION = re.compile(r"[\s:,]*")
_FIELD_NAME = re.compile(r"[A-Za-z_]{1,40}")
_FORM_NAME = re.compile(r"\w+")
_DECODER = json.JSONDecoder(strict=False)  # a raw line break in a string can mean only one thing


def json_object(request: Request, counted: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(document := json_value(request, counted), dict):
        raise Unreadable("the body must be a JSON object")
    return document


def json_value(request: Request, counted: Collection[str] | None = None) -> Any:
    """Parsers disagree on a repeated key, so one is refused: anywhere, or given `counted`, in those members."""
    content = request.content()
    try:
        document = orjson.loads(content)
        # A repeated key is lost in parsing, and its colon with it.
        plain = orjson.dumps(document).count(b":") == content.count(b":") and content.find(b"\\u003") < 0
    except (orjson.JSONDecodeError, orjson.JSONEncodeError):
        plain = False
    if not plain:
        document = _parse_with_care(content, counted)
    if content.count(b"{") + content.count(b"[") > MAX_NESTING and _is_too_deep(document):
        raise Unreadable(f"the body is nested more than {MAX_NESTING} deep")
    return document


def json_fields(request: Request, counted: Collection[str]) -> dict[str, Any]:
    """A JSON body, which must be the only place where the provider could find the `counted` fields."""
    document = json_object(request, counted)
    if request.query:
        refuse_strays(request.query, counted, "the query string")
    if is_form(request):
        refuse_strays(request.content().decode(), counted, "JSON sent as a form")
    return document


def refuse_strays(encoded: str, counted: Collection[str], place: str, settled: object = None) -> None:
    """Many servers merge the query string into the body. That is harmless where it repeats a value in `settled`."""
    folded = {name.lower(): name for name in counted}
    for pair in encoded.replace(";", "&").split("&"):
        spelling, equals, value = pair.partition("=")
        name = _FORM_NAME.search(spelling := unquote_plus(spelling))
        if name and equals and (proper := folded.get(name[0].lower())):
            is_echo = spelling == proper and value and lenient_text(settled, proper) == unquote_plus(value)
            if not is_echo:
                raise Unreadable(f"{proper} belongs in the body, not in {place}")


def refuse_respellings(names: Iterable[str], counted: Collection[str]) -> None:
    """Some servers match names in any letter case, and would read a field that the gateway did not."""
    folded = {name.casefold(): name for name in counted}
    for name in names:
        if name not in counted and (proper := folded.get(name.strip().casefold())):
            raise Unreadable(f"the field {proper} must be spelled exactly so")


def _parse_with_care(content: bytes, counted: Collection[str] | None) -> Any:
    """Slower, but sees repeated keys, and takes the half emoji that a cut JavaScript string ends in."""
    try:
        source = content.decode()
        try:
            return json.loads(
                source, object_pairs_hook=_unambiguous, parse_constant=_no_constant, strict=False
            )
        except Unreadable:
            if counted is None or not source.lstrip().startswith("{"):
                raise
        document = json.loads(source, parse_constant=_no_constant, strict=False)
        parts = (source[start:end] for name, start, _, end in members(source) if name in counted)
        json.loads(f"{{{','.join(parts)}}}", object_pairs_hook=_unambiguous, strict=False)
        return document
    except json.JSONDecodeError as error:
        raise Unreadable(
            f"the body is not JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except UnicodeDecodeError as error:
        raise Unreadable(f"the body is not UTF-8, at byte {error.start}") from None
    except RecursionError:
        raise Unreadable(f"the body is nested more than {MAX_NESTING} deep") from None
    except ValueError:
        raise Unreadable("the body holds a number that JSON does not allow") from None


def _unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        for name, value in pairs:
            if members[name] != value:
                # A key may be the caller's data, so only what looks like a field's name is quoted.
                which = f"the JSON key {name}" if _FIELD_NAME.fullmatch(name) else "a JSON key"
                raise Unreadable(f"{which} is repeated with different values")
    return members


def _no_constant(name: str) -> None:
    raise ValueError(name)


def _is_too_deep(document: Any) -> bool:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    return bool(level)


def text(value: object, name: str) -> str:
    """A scalar field as text; empty if it is absent."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    raise Unreadable(f"{name} must be a string")


def texts(value: object, name: str) -> list[str]:
    """A list field as texts. A lone value is read as a list of one, as lenient servers do."""
    if not isinstance(value, list):
        return [] if value is None else [text(value, name)]
    try:
        if "".join(value).isascii():
            return value
    except TypeError:
        pass
    return [text(item, f"each of {name}") for item in value]


def mapping(value: object, name: str) -> dict[str, Any]:
    """An object field; empty if it is absent."""
    if isinstance(value, dict):
        return value
    if value is None:
        return {}
    raise Unreadable(f"{name} must be an object")


def flag(value: object) -> bool:
    """A boolean field, which forms and careless clients send as text."""
    return value is True or (isinstance(value, str) and value.lower() == "true")


def lenient_text(document: object, name: str) -> str:
    """A field of a provider's answer or webhook, where a surprise must not be an error."""
    value = document.get(name) if isinstance(document, dict) else None
    return "" if isinstance(value, _NOT_TEXT) else text(value, name)


def canonical(document: object) -> str:
    """Equal documents, equal text."""
    return json.dumps(document, sort_keys=True, separators=(",", ":"))


def add_member(content: bytes, name: str, value: object) -> bytes:
    """A JSON object with one more member at its end."""
    end = content.rindex(b"}")
    comma = b"" if content[:end].strip() == b"{" else b","
    return b"%b%b%b:%b%b" % (content[:end], comma, orjson.dumps(name), orjson.dumps(value), content[end:])


def set_members(content: bytes, changes: Mapping[str, object]) -> bytes:
    """A JSON object with members replaced, added or (given REMOVE) taken out. The rest keep their bytes."""
    source = content.decode()
    kept, seen = [], set()
    for name, start, value_start, end in members(source):
        if name not in changes:
            kept.append(source[start:end])
        elif changes[name] is not REMOVE:
            kept.append(source[start:value_start] + json.dumps(changes[name], separators=(",", ":")))
        seen.add(name)
    kept += [
        f"{json.dumps(name)}:{json.dumps(value, separators=(',', ':'))}"
        for name, value in changes.items()
        if name not in seen and value is not REMOVE
    ]
    tail = source[len(source[: source.rindex("}")].rstrip()) :]
    return (source[: source.index("{") + 1] + ",".join(kept) + tail).encode()


def members(source: str) -> Iterator[tuple[str, int, int, int]]:
    """Each member of a valid JSON object: its name, its start (with indent), its value's start, its end."""
    start = source.index("{") + 1
    while source[position := _skip(source, start)] != "}":
        name, position = _DECODER.raw_decode(source, position)
        value_start = _skip(source, position)
        _, end = _DECODER.raw_decode(source, value_start)
        yield name, start, value_start, end
        start = source.find(",", end, _skip(source, end)) + 1 or end


def elements(source: str, array_start: int) -> Iterator[tuple[int, int]]:
    """Where each element of a valid JSON array starts and ends."""
    end = array_start + 1
    while source[start := _skip(source, end)] != "]":
        _, end = _DECODER.raw_decode(source, start)
        yield start, end


def _skip(source: str, position: int) -> int:
    match = _PUNCTUATION.match(source, position)
    return match.end() if match else position


def is_form(request: Request) -> bool:
    return request.headers.get(CONTENT_TYPE, "").lower().startswith("application/x-www-form-urlencoded")


def form(encoded: str | bytes) -> dict[str, list[str]]:
    """A form body or a query string."""
    try:
        source = encoded.decode() if isinstance(encoded, bytes) else encoded
        return parse_qs(source, keep_blank_values=True, max_num_fields=MAX_FORM_FIELDS)
    except UnicodeDecodeError as error:
        raise Unreadable(f"the form is not UTF-8, at byte {error.start}") from None
    except ValueError:
        raise Unreadable(f"more than {MAX_FORM_FIELDS} form or query fields") from None


def form_fields(request: Request, counted: Collection[str]) -> dict[str, Any]:
    """A form body in the shape of a JSON one: a repeated or bracketed name gives a list."""
    refuse_strays(request.query, counted, "the query string")
    return as_document(form(request.content()), counted)


def form_name(spelling: str, counted: Collection[str]) -> str:
    """The counted field that a server could take it for, as `to[0]` for `to`; or else itself."""
    return found[0] if (found := _FORM_NAME.search(spelling)) and found[0] in counted else spelling


def as_document(given: Mapping[str, list[str]], counted: Collection[str]) -> dict[str, Any]:
    fields: dict[str, list[str]] = {}
    listed = set()
    for spelling, values in given.items():
        name = form_name(spelling, counted)
        fields.setdefault(name, []).extend(values)
        if name != spelling:
            listed.add(name)
    document: dict[str, Any] = {}
    for name, values in fields.items():
        distinct = list(dict.fromkeys(values))
        document[name] = distinct if name in listed or len(distinct) > 1 else values[0]
    refuse_respellings(document, counted)
    return document


def is_json(request: Request) -> bool:
    """Whether to read the body as JSON. Unless told otherwise, curl labels JSON as a form."""
    return not is_form(request) or request.content().lstrip().startswith(b"{")


def required(document: Mapping[str, Any], name: str) -> str:
    if isinstance(document.get(name), list):
        raise Unreadable(f"{name} must be given once, as a string")
    if not (value := text(document.get(name), name).strip()):
        raise Unreadable(f"{name} is required")
    return value


def only(fields: Mapping[str, list[str]], name: str) -> str:
    """The one value of a form or query field; empty if it is absent."""
    values = set(fields.get(name, ()))
    if len(values) > 1:
        raise Unreadable(f"{name} is repeated with different values")
    return text(values.pop(), name) if values else ""


def set_form_field(content: bytes, name: str, value: str) -> bytes:
    pair = f"{quote_plus(name)}={quote_plus(value)}".encode()
    return b"&".join(filter(None, (without_form_field(content, name), pair)))


def without_form_field(
    content: bytes, name: str, unless: Callable[[str], bool] = lambda value: False
) -> bytes:
    """Less every pair that `form_fields` reads as this field, but for the values that `unless` holds of."""

    def stays(pair: bytes) -> bool:
        spelling, _, value = map(unquote_plus, pair.decode(errors="replace").partition("="))
        return name not in (spelling, *_FORM_NAME.findall(spelling)[:1]) or unless(value)

    return b"&".join(pair for pair in content.split(b"&") if pair and stays(pair))
