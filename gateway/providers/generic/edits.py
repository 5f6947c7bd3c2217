"""Changing one described place in a request, and as little else as can be."""

from collections.abc import Sequence
from urllib.parse import quote

from msgspec.structs import replace

from gateway.providers import bodies
from gateway.wire import Request

Place = Sequence[str]  # `body`, `query` or `headers`, then the names from there down


def put(request: Request, place: Place, value: object) -> Request:
    """`bodies.REMOVE` takes the place out."""
    root, name, *inner = place
    if root == "headers":
        headers = request.headers.copy()
        headers.popall(name, None)
        if value is not bodies.REMOVE:
            headers[name] = quote(str(value), safe="@:/<>+=%")
        return replace(request, headers=headers)
    if root == "query":
        query = _in_form(request.query.encode(errors="surrogateescape"), name, value)
        return replace(request, query=query.decode(errors="surrogateescape"))
    if bodies.is_json(request):
        return request.with_content(_in_json(request.content() or b"{}", [name, *inner], value))
    return request.with_content(_in_form(request.content(), name, value))


def _in_form(content: bytes, name: str, value: object) -> bytes:
    if value is bodies.REMOVE:
        return bodies.without_form_field(content, name)
    return bodies.set_form_field(content, name, str(value))


def _in_json(content: bytes, names: Sequence[str], value: object) -> bytes:
    if len(names) == 1:
        return bodies.set_members(content, {names[0]: value})
    source, pieces, copied = content.decode(), [], 0
    for name, _, start, end in bodies.members(source):
        if name == names[0] and source[start] == "{":
            pieces += [source[copied:start].encode(), _in_json(source[start:end].encode(), names[1:], value)]
            copied = end
    return b"".join(pieces) + source[copied:].encode()
