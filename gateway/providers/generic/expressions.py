"""The JMESPath expressions by which a description points into a request, an answer or a webhook."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import signature

from gateway.providers import bodies
from gateway.wire import Request, Response

Document = Mapping[str, Any]

IN_REQUEST = ("body", "headers", "query", "path", "item")
IN_ANSWER = ("body", "headers", "status")

_NAME = r'(?:"([^"\\]+)"|([A-Za-z_]\w*))'
_PLAIN = re.compile(rf"body(?:\.{_NAME})+|(?:query|headers)\.{_NAME}")
_START = re.compile(r"!?\s*([A-Za-z_]\w*+)(?!\s*\()")
_STEM = re.compile(rf"(?:body|item)(?:\.{_NAME})+(?=(?:\[\*?\](?:\.{_NAME})+)?$)")
_LITERAL = re.compile(r"'(?:[^'\\]|\\.)*'")


class Functions(jmespath.functions.Functions):
    @signature({"types": []}, {"types": ["string"]})
    def _func_extract(self, subject: object, pattern: str) -> str | None:
        """What a regular expression finds in a text or a number: its first group, if it has one."""
        try:
            found = re.search(pattern, str(subject)) if isinstance(subject, str | int) else None
        except re.error:
            return None
        return found[min(1, found.re.groups)] if found else None

    @signature({"types": ["string"]})
    def _func_lower(self, text: str) -> str:
        return text.lower()


OPTIONS = jmespath.Options(custom_functions=Functions())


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
        self._unquoted = _LITERAL.sub("", source)
        for pattern in _patterns(self._compiled.parsed) if self._compiled else ():
            try:
                re.compile(pattern)
            except re.error as error:
                raise ValueError(f"`{name}`: `{pattern}` is no regular expression: {error}") from None
        # Only plain places, such as `body.a.b` or `body.a || query.a`, can be edited.
        either = [each.strip() for each in source.split("||")]
        is_plain = all(map(_PLAIN.fullmatch, either))
        self.places = [_names(each, _NAME) for each in either] if is_plain else []
        # The names from the body down, if it is one such place and no more.
        self.in_body = self.places[0][1:] if len(self.places) == 1 and source.startswith("body") else []
        # The place of the list that it reads: `item.to`, of `item.to` or `item.to[].email`.
        self.stem = _names(stem[0], _NAME) if (stem := _STEM.match(source)) else []
        self._is_stem = bool(
            stem and stem[0] == source
        )  # found without JMESPath, which is slow for a large batch

    def __bool__(self) -> bool:
        return bool(self.source)

    def require_places(self) -> None:
        if self.source and not self.places:
            raise ValueError(
                f"`{self._name}` must be a plain place, such as body.id, for the gateway to change it"
            )

    def filled(self, document: Document) -> list[list[str]]:
        """Those of its places that have a value."""
        return [place for place in self.places if at(document, place) not in (None, "")]

    def names_under(self, root: str) -> list[str]:
        return _names(self._unquoted, rf"\b{root}\.{_NAME}")

    def find(self, document: Document) -> Any:
        if self._is_stem:
            return at(document, self.stem)
        try:
            return self._compiled.search(document, OPTIONS) if self._compiled else None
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

    def texts(self, document: Document) -> list[str]:
        scalars = (each for each in self.each(document) if not isinstance(each, dict | bool))
        return [text for each in scalars if (text := bodies.text(each, self.source))]

    def by_element(self, document: Document) -> list[list[Any]]:
        """What it finds in each element of the list at its stem."""
        listed, found = at(document, self.stem), []
        for element in listed if isinstance(listed, list) else ():
            alone: Any = [element]
            for name in reversed(self.stem):
                alone = {name: alone}
            found.append([] if isinstance(element, list) else self.each(alone))
        return found


def several(given: str | list[str], name: str, roots: Collection[str]) -> list[Expression]:
    return [Expression(source, name, roots) for source in ([given] if isinstance(given, str) else given)]


def query_of(request: Request, counted: Collection[str] = ()) -> dict[str, Any]:
    """`counted` fields are read with the care that a form's are."""
    fields = bodies.form(request.query)
    if counted and fields:
        return bodies.as_document(fields, counted)
    return {name: values if len(values) > 1 else values[0] for name, values in fields.items()}


def answer_document(response: Response) -> Document:
    return {"body": response.json(), "headers": response.headers, "status": response.status}


def at(value: Any, place: Sequence[str]) -> Any:
    for name in place:
        value = value.get(name) if isinstance(value, dict | Mapping) else None
    return value


def _names(source: str, pattern: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(pattern, source)]


def _patterns(node: Any) -> Iterator[str]:
    """Those that a parsed expression gives to `extract`."""
    if isinstance(node, dict):
        if node["type"] == "function_expression" and node["value"] == "extract":
            yield from (str(each["value"]) for each in node["children"][1:] if each["type"] == "literal")
        for child in node["children"]:
            yield from _patterns(child)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    elif value is not None:
        yield value
