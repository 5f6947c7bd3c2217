"""A setting that remembers where it was written, through aliases, includes and a plan's overrides."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.config.problems import Problem, Report


@dataclass(slots=True)
class Node:
    """Reading a node skips children already found wrong, so one pass can go on to find every other error."""

    report: Report
    file: Path
    line: int
    where: str  # `upstreams.push.timeout`
    value: Any = None  # a dict or list of nodes, or a JSON scalar
    meaning: Any = None  # a scalar, parsed: milliseconds for `90s`
    shown: str = "the value"  # how a message may refer to it
    wrong: bool = False
    incomplete: bool = False  # one of its keys was not understood

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def get(self, key: str) -> "Node | None":
        child: Node | None = self.value[key] if key in self else None
        return None if child is None or child.wrong else child

    def section(self, key: str) -> "Node":
        """A child, or an empty stand-in at this node's line."""
        return self.get(key) or Node(self.report, self.file, self.line, self.path_to(key), {})

    def path_to(self, key: str) -> str:
        return f"{self.where}.{key}" if self.where else key

    def items(self) -> Iterator[tuple[str, "Node"]]:
        return ((key, child) for key, child in self.value.items() if not child.wrong)

    def each(self) -> list["Node"]:
        """A list's items. A lone scalar counts as a list of one."""
        if isinstance(self.value, dict):
            return []
        return [child for child in self.value if not child.wrong] if isinstance(self.value, list) else [self]

    def meaning_of(self, key: str, default: Any = None) -> Any:
        return child.meaning if (child := self.get(key)) else default

    def pick(self, *keys: str) -> dict[str, Any]:
        """The meanings of those keys that are given, so that the model's defaults fill in the rest."""
        return {key: child.meaning for key in keys if (child := self.get(key))}

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        return [child.plain() for child in self.value] if isinstance(self.value, list) else self.value

    def parsed(self) -> Any:
        """As `plain`, with each scalar's meaning."""
        if isinstance(self.value, dict):
            return {key: child.parsed() for key, child in self.value.items()}
        return [child.parsed() for child in self.value] if isinstance(self.value, list) else self.meaning

    def is_sound(self) -> bool:
        """Whether nothing in it has been reported."""
        children = self.value.values() if isinstance(self.value, dict) else self.value
        return not (self.wrong or self.incomplete) and (
            not isinstance(self.value, dict | list) or all(child.is_sound() for child in children)
        )

    def error(self, message: str) -> None:
        self.report.errors.append(self._problem(message))

    def reject(self, message: str) -> None:
        self.error(message)
        self.wrong = True

    def missing(self, message: str) -> None:
        """An error, unless what is missing may be a misspelt key that was already reported."""
        if not self.incomplete:
            self.error(message)

    def warn(self, message: str) -> None:
        self.report.warnings.append(self._problem(message))

    def _problem(self, message: str) -> Problem:
        return Problem(self.file, self.line, f"{self.where}: {message}" if self.where else message)
