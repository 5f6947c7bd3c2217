"""Reading and editing `multipart/form-data`, as `bodies` does a form. What is not edited keeps its bytes."""

import re
from collections.abc import Callable, Collection
from hashlib import sha256
from itertools import islice, pairwise
from typing import Any, NamedTuple

from gateway.providers import bodies
from gateway.wire import Request, Unreadable

_PARAMETER = re.compile(r';\s*([\w*-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;\s]*))')
_HEAD_END = re.compile(rb"\r?\n\r?\n")
_LONGEST_HEAD = 8192
_AS_WRITTEN = ("7bit", "8bit", "binary")


class Part(NamedTuple):
    name: str
    value: bytes
    is_text: bool  # neither a file nor encoded
    is_encoded: bool
    start: int  # of its boundary
    end: int  # where the next boundary starts


def is_multipart(request: Request) -> bool:
    return request.headers.get("Content-Type", "").lower().startswith("multipart/form-data")


def fields(request: Request, counted: Collection[str]) -> dict[str, Any]:
    """As `bodies.form_fields` gives them. A file is its digest, unless it has a counted field's name."""
    found: dict[str, list[str]] = {}
    for part in _parts(request):
        is_counted = bodies.form_name(part.name, counted) in counted
        if is_counted and part.is_encoded:
            raise Unreadable("a counted field cannot have a Content-Transfer-Encoding")
        value = _text(part) if part.is_text or is_counted else sha256(part.value).hexdigest()
        found.setdefault(part.name, []).append(value)
    return bodies.as_document(found, counted)


def without_field(request: Request, name: str, unless: Callable[[str], bool] = lambda value: False) -> bytes:
    content, pieces, copied = request.content(), [], 0
    for part in _parts(request):
        if bodies.form_name(part.name, [name]) == name and not unless(_text(part)):
            pieces.append(content[copied : part.start])
            copied = part.end
    return b"".join(pieces) + content[copied:]


def set_field(request: Request, name: str, value: str) -> bytes:
    content, boundary = without_field(request, name), b"--" + _boundary(request)
    part = f'\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'.encode()
    end = content.rindex(boundary + b"--")
    return content[:end] + boundary + part + content[end:]


def without_boundaries(request: Request) -> bytes:
    """What is the same each time that a client builds this request: it draws a new boundary."""
    return request.content().replace(b"--" + _boundary(request), b"--")


def _parts(request: Request) -> list[Part]:
    content = request.content()
    # Some servers take a bare line feed, and would see a part that a stricter reading missed.
    line = re.compile(rb"--%b(--|[ \t]*(?=\r?\n))" % re.escape(_boundary(request)))
    at_line_starts = (
        each for each in line.finditer(content) if content[each.start() - 1 : each.start()] in b"\n"
    )
    boundaries = list(islice(at_line_starts, bodies.MAX_FORM_FIELDS + 2))
    if len(boundaries) > bodies.MAX_FORM_FIELDS + 1:
        raise Unreadable(f"more than {bodies.MAX_FORM_FIELDS} parts")
    if not boundaries or [each for each in boundaries if each[1] == b"--"] != boundaries[-1:]:
        raise Unreadable("a multipart body must end with its closing boundary, and have only one")
    return [_part(content, *pair) for pair in pairwise(boundaries)]


def _part(content: bytes, opening: re.Match[bytes], following: re.Match[bytes]) -> Part:
    start, end = opening.end(), following.start()
    if not (gap := _HEAD_END.search(content, start, min(end, start + _LONGEST_HEAD))):
        raise Unreadable("a part of the multipart body has no end to its headers")
    head = re.sub(r"\r?\n[ \t]+", " ", content[start : gap.start()].decode(errors="replace"))
    given = [each for value in _header(head, "content-disposition") for each in _parameters(value)]
    names = [value for key, value in given if key == "name"]
    if len(names) != 1 or any(key.startswith("name*") for key, _ in given):
        raise Unreadable("each part of a multipart body must have one plain name")
    is_encoded = any(each.lower() not in _AS_WRITTEN for each in _header(head, "content-transfer-encoding"))
    is_file = any(key.startswith("filename") for key, _ in given)
    value = content[gap.end() : end].removesuffix(b"\n").removesuffix(b"\r")
    return Part(names[0], value, not (is_file or is_encoded), is_encoded, opening.start(), end)


def _header(head: str, name: str) -> list[str]:
    lines = (line.partition(":") for line in head.split("\n"))
    return [value.strip() for key, _, value in lines if key.strip().lower() == name]


def _parameters(value: str) -> list[tuple[str, str]]:
    return [
        (key.lower(), re.sub(r"\\(.)", r"\1", quoted) or bare)
        for key, quoted, bare in _PARAMETER.findall(value)
    ]


def _boundary(request: Request) -> bytes:
    given = (each for value in request.headers.getall("Content-Type") for each in _parameters(value))
    boundaries = {value for key, value in given if key == "boundary" and value}
    if len(boundaries) != 1:
        raise Unreadable("a multipart Content-Type must have one boundary")
    return boundaries.pop().encode(errors="surrogateescape")


def _text(part: Part) -> str:
    return part.value.decode(errors="replace")
