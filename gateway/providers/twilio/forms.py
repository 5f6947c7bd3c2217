"""Twilio's request bodies. It takes a form that is URL-encoded or multipart; both are read as the first."""

import re
from collections.abc import Callable, Collection
from string import punctuation
from typing import Any
from urllib.parse import parse_qs, quote_from_bytes, unquote_plus, urlencode

from gateway.providers import bodies
from gateway.wire import Request, Unreadable

_FORM = "application/x-www-form-urlencoded"
_MOST_ITEMS = 20_000  # Notify takes about 10,000 addresses at once
_BOUNDARY = re.compile(r';\s*boundary="?([^";]+)', re.IGNORECASE)
_PART_NAME = re.compile(rb';[ \t]*name="?([^";\r]*)', re.IGNORECASE)


def fields(request: Request, counted: Collection[str] = ()) -> dict[str, Any]:
    return bodies.form_fields(_url_encoded(request), counted)


def lists(request: Request, counted: Collection[str]) -> dict[str, list[str]]:
    """Every value of each field, for the calls that repeat one thousands of times."""
    bodies.refuse_strays(request.query, counted, "the query string")
    try:
        found = parse_qs(_url_encoded(request).content().decode(), max_num_fields=_MOST_ITEMS)
    except ValueError:
        raise Unreadable(f"more than {_MOST_ITEMS} form fields") from None
    bodies.refuse_respellings(found, counted)
    return found


def with_field(request: Request, name: str, value: str) -> Request:
    request = _url_encoded(request)
    return request.with_content(bodies.set_form_field(request.content(), name, value))


def without(request: Request, is_unwanted: Callable[[str, str], bool]) -> Request:
    """Less the fields whose name and value are unwanted. The rest keep their bytes."""
    request = _url_encoded(request)
    pairs = request.content().decode().split("&")
    kept = [pair for pair in pairs if not is_unwanted(*map(unquote_plus, pair.partition("=")[::2]))]
    return request.with_content("&".join(kept).encode())


def _url_encoded(request: Request) -> Request:
    content, kind = request.content(), request.headers.get("Content-Type", "")
    if kind.lower().startswith("multipart/form-data"):
        content = urlencode(_parts(kind, content)).encode()
    elif content.lstrip().startswith(b"{") or (content and kind and not bodies.is_form(request)):
        raise Unreadable(f"the body must be a form, sent as {_FORM} or multipart/form-data")
    elif content.isascii():
        return request
    else:  # a script's text, unescaped and perhaps not UTF-8
        content = quote_from_bytes(content, safe=punctuation + " ").encode()
    converted = request.with_content(content)
    if not bodies.is_form(request):
        converted.headers = request.headers.copy()
        converted.headers["Content-Type"] = _FORM
    return converted


def _parts(kind: str, content: bytes) -> list[tuple[bytes, bytes]]:
    """Split by hand: the standard library's parser would follow parts within parts to any depth."""
    if not (boundary := _BOUNDARY.search(kind)):
        raise Unreadable("a multipart Content-Type must name its boundary")
    delimiter = b"\r\n--" + boundary[1].encode(errors="replace")
    parts = (b"\r\n" + content).split(delimiter, _MOST_ITEMS)[1:]
    if not parts or not parts.pop().startswith(b"--"):
        raise Unreadable(f"the multipart body must end with its boundary, within {_MOST_ITEMS} fields")
    found = []
    for part in parts:
        headers, _, value = part.partition(b"\r\n\r\n")
        if not (name := _PART_NAME.search(headers)):
            raise Unreadable("each part of a multipart body must have a name")
        found.append((name[1], value))
    return found
