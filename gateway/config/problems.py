"""What is wrong with a file, and where."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path


@dataclass(frozen=True, slots=True, order=True)
class Problem:
    file: Path
    line: int  # from 1; 0 when the file as a whole is at fault
    message: str

    def __str__(self) -> str:
        message = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in self.message)
        return f"{self.file}:{self.line}: {message}" if self.line else f"{self.file}: {message}"


class ConfigError(Exception):
    """Every problem found, one a line. None quotes a secret."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(set(problems)))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


@dataclass(slots=True)
class Report:
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


def closest(word: str, choices: Iterable[str]) -> str | None:
    by_folded = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower()[:100], by_folded, n=1, cutoff=0.7)
    return by_folded[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The likeliest of `choices`, or else all of them."""
    choices = sorted(choices)
    if match := closest(word, choices):
        return f"did you mean `{match}`?"
    return f"choose from {', '.join(choices)}" if choices else "there are none"
