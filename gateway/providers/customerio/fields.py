"""A JSON body's fields in any letter case, as a lenient server reads them, and edits that keep their spelling."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from gateway.providers import bodies
from gateway.providers.call import Call
from gateway.wire import Request, Unreadable


def spelled(document: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """The fields with these names. Two spellings of one leave it open which the provider would read."""
    found: dict[str, Any] = {}
    for spelling, value in document.items():
        if (name := _proper(spelling)) in names and found.setdefault(name, value) != value:
            raise Unreadable(f"the field {name} is spelled in two ways, with different values")
    return found


def folded(document: object) -> dict[str, Any]:
    """An object with its names in lower case; empty for anything else."""
    return {_proper(name): value for name, value in document.items()} if isinstance(document, dict) else {}


def changed(call: Call, changes: Mapping[str, object]) -> Request:
    """The request with fields replaced, added or (given REMOVE) taken out."""
    return call.request.with_content(set_fields(call.request.content(), call.body, changes))


def set_fields(content: bytes, document: Mapping[str, Any], changes: Mapping[str, object]) -> bytes:
    """`content` is `document` as it was written."""
    edits: dict[str, object] = {}
    for name, value in changes.items():
        spellings = [spelling for spelling in document if _proper(spelling) == _proper(name)]
        edits |= dict.fromkeys(spellings or [name], value)
    return bodies.set_members(content, edits)


def edit_list(content: bytes, name: str, edit: Callable[[int, str], str]) -> bytes:
    """A JSON object with each element of a list put through `edit`, which gives "" to take one out."""
    source = content.decode()
    for spelling, _, start, end in reversed(list(bodies.members(source))):
        if _proper(spelling) == name and source[start] == "[":
            edited = (edit(index, source[a:b]) for index, (a, b) in enumerate(bodies.elements(source, start)))
            source = f"{source[:start]}[{','.join(filter(None, edited))}]{source[end:]}"
    return source.encode()


def _proper(spelling: str) -> str:
    return spelling.strip().casefold()
