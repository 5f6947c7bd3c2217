"""The JMESPath expressions by which a description points into a request, an answer or a webhook."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError

from gateway.providers import bodies
from gateway.wire import Request

Document = Mapping[str, Any]

IN_REQUEST = ("body", "headers", "query", "path")

_NAME = r'(?:"([^"\\]+)"|([A-Za-z_]\w*))'
_PLAIN = re.compile(rf"body(?:\.{_NAME})+|(?:query|headers)\.{_NAME}")
_START = re.compile(r"!?\s*([A-Za-z_]\w*+)(?!\s*\()")


class Expression:
    def __init__(self, source: str, name: str, roots: Collection[str]) -> None:
        """An empty `source` finds nothing. `name` is the key it was written under."""
        if (start := _START.match(source)) and start[1] not in roots:
            choices = ", ".join(f"{root}." for root in roots)
            raise ValueError(f"`{name}: {source}` would never find anything; start it with one of {choices}")
        if re.search(rf"!\s*({'|'.join(roots)})\.", source):  # JMESPath reads !body.ok as (!body).ok
            raise ValueError(
                f"`{name}: {source}` would never hold; put brackets after the !, as in !(body.ok)"
            )
        self.source = source
        self._compiled = jmespath.compile(source) if source else None
        self._name = name
        # Only plain places, such as `body.a.b` or `body.a || query.a`, can be edited.
        either = [each.strip() for each in source.split("||")]
        is_plain = all(map(_PLAIN.fullmatch, either))
        self.places = [_names(each, _NAME) for each in either] if is_plain else []
        # The names from the body down, if it is one such place and no more.
        self.in_body = self.places[0][1:] if len(self.places) == 1 and source.startswith("body") else []

    def __bool__(self) -> bool:
        return bool(self.source)

    def require_places(self) -> None:
        if self.source and not self.places:
            raise ValueError(
                f"`{self._name}` must be a plain place, such as body.id, for the gateway to change it"
            )

    def filled(self, document: Document) -> list[list[str]]:
        """Those of its places that have a value."""
        return [place for place in self.places if _at(document, place) not in (None, "")]

    def names_under(self, root: str) -> list[str]:
        return _names(self.source, rf"\b{root}\.{_NAME}")

    def find(self, document: Document) -> Any:
        try:
            return self._compiled.search(document) if self._compiled else None
        except (JMESPathError, TypeError, ValueError, OverflowError):  # a document of another shape
            return None

    def text(self, document: Document) -> str:
        """What it finds, if that is one value."""
        value = self.find(document)
        if isinstance(value, bool):
            return str(value).lower()
        return bodies.text(value, self.source) if isinstance(value, str | int | float) else ""

    def each(self, document: Document) -> list[Any]:
        """What it finds, with lists flattened and nulls left out."""
        return list(_leaves(self.find(document)))


def several(given: str | list[str], name: str, roots: Collection[str]) -> list[Expression]:
    return [Expression(source, name, roots) for source in ([given] if isinstance(given, str) else given)]


def query_of(request: Request) -> dict[str, Any]:
    fields = bodies.form(request.query)
    return {name: values if len(values) > 1 else values[0] for name, values in fields.items()}


def _at(value: Any, place: list[str]) -> Any:
    for name in place:
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def _names(source: str, pattern: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(pattern, source)]


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    elif value is not None:
        yield value
