"""Reading YAML entries into values, noting every fault with its line."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from gateway.config.problems import Problem, suggest
from gateway.config.reader import Entry

T = TypeVar("T")

# Its ValueError completes a sentence that starts with the key.
Shape = Callable[[Entry], T]


class Shapes:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[Problem] = []

    def note(self, line: int, message: str) -> None:
        self.problems.append(Problem(self.path, line, message))

    def keys(self, entry: Entry, shapes: Mapping[str, Shape[Any]]) -> dict[str, Any]:
        """Those that are given, and sound."""
        found = {}
        for key, child in mapping(entry).items():
            try:
                if key not in shapes:
                    raise ValueError(f"is an unknown key; {suggest(key, shapes)}")
                found[key] = shapes[key](child)
            except ValueError as error:
                self.note(child.line, f"`{key[:80]}` {error}")
        return found

    def each(self, entry: Entry, shape: Shape[T], what: str) -> list[T]:
        if not (isinstance(entry.value, list) and entry.value):
            raise ValueError(f"must be a list with at least one {what}, each starting with `- `")
        found = []
        for item in entry.value:
            try:
                found.append(shape(item))
            except ValueError as error:
                self.note(item.line, f"a {what} {error}")
        return found


def mapping(entry: Entry) -> dict[str, Entry]:
    if entry.value is not None and not isinstance(entry.value, dict):
        raise ValueError("must be a mapping of `key: value`")
    return entry.value or {}


def text(entry: Entry) -> str:
    if isinstance(entry.value, dict | list):
        raise ValueError("must be a single value")
    if entry.value is None:
        raise ValueError("has no value; give one, or remove the key")
    return entry.written


def texts(entry: Entry) -> list[str]:
    return list(map(text, entry.value)) if isinstance(entry.value, list) else [text(entry)]


def labels(entry: Entry) -> dict[str, str]:
    return {name: text(child) for name, child in mapping(entry).items()}


def parsed(parse: Callable[[str], T]) -> Shape[T]:
    return lambda entry: parse(text(entry))


def choice(choices: Collection[str]) -> Shape[str]:
    def choose(entry: Entry) -> str:
        if (word := text(entry).lower()) not in choices:
            raise ValueError(f"cannot be `{word[:80]}`; {suggest(word, choices)}")
        return word

    return choose
