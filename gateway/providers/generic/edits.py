"""Changing one described place in a request, and as little else as can be."""

from collections.abc import Callable, Sequence
from urllib.parse import quote

from msgspec.structs import replace

from gateway.providers import bodies, multipart
from gateway.wire import Request

Place = Sequence[str]  # `body`, `query` or `headers`, then the names from there down


def put(request: Request, place: Place, value: object) -> Request:
    """`bodies.REMOVE` takes the place out."""
    root, *outer, name = place
    if root == "headers":
        headers = request.headers.copy()
        headers.popall(name, None)
        if value is not bodies.REMOVE:
            headers[name] = quote(str(value), safe="@:/<>+=%")
        return replace(request, headers=headers)
    if root == "query":
        query = _in_form(request.query.encode(errors="surrogateescape"), name, value)
        return replace(request, query=query.decode(errors="surrogateescape"))
    if multipart.is_multipart(request):
        if value is bodies.REMOVE:
            return request.with_content(multipart.without_field(request, name))
        return request.with_content(multipart.set_field(request, name, str(value)))
    if not bodies.is_json(request):
        return request.with_content(_in_form(request.content(), name, value))

    def with_member(parent: str) -> str:
        is_object = parent.lstrip().startswith("{")
        return bodies.set_members(parent.encode(), {name: value}).decode() if is_object else parent

    return request.with_content(at((request.content() or b"{}").decode(), outer, with_member).encode())


def at(source: str, names: Sequence[str], edit: Callable[[str], str]) -> str:
    """JSON, with the text of the value at these names edited."""
    if not names:
        return edit(source)
    pieces, copied = [], 0
    for name, _, start, end in bodies.members(source) if source.lstrip().startswith("{") else ():
        if name == names[0]:
            pieces += [source[copied:start], at(source[start:end], names[1:], edit)]
            copied = end
    return "".join(pieces) + source[copied:]


def sifted(array: str, edit: Callable[[int, str], str]) -> str:
    """A JSON array with the text of each element edited, given its index. One that becomes empty is taken out."""
    opening = previous = array.index("[") + 1
    kept: list[str] = []
    for index, (start, end) in enumerate(bodies.elements(array, opening - 1)):
        if element := edit(index, array[start:end]):
            kept.append((array[previous:start] if kept else _indent(array, opening)) + element)
        previous = end
    return array[:opening] + "".join(kept) + array[previous:]


def _indent(source: str, start: int) -> str:
    return source[start : len(source) - len(source[start:].lstrip())]


def _in_form(content: bytes, name: str, value: object) -> bytes:
    if value is bodies.REMOVE:
        return bodies.without_form_field(content, name)
    return bodies.set_form_field(content, name, str(value))
