"""Finding a request's route however its path is spelled, so that no spelling escapes a policy."""

import copy
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Generic, Self, TypeVar
from urllib.parse import unquote

from gateway.wire import Request, segments

Target = TypeVar("Target")
Parameters = Mapping[str, str]

# What lenient servers ignore after a fixed segment: a format, matrix parameters, padding.
_DECORATION = re.compile(r"[.;#?\s\x00].*", re.DOTALL)
_WORD = re.compile(r"[a-z]{1,15}([-_][a-z]{1,15}){0,3}")
_VERSION = re.compile(r"v[0-9]{1,2}")
_LONGEST_SHAPE = 10


class Routes(Generic[Target]):
    """A table from lines like `GET,PATCH /users/{id}` to targets. The first match wins."""

    def __init__(self, table: Mapping[str, Target], *, optional_prefix: str = "") -> None:
        self._prefix = segments(optional_prefix)
        self._bases = [""]
        self._fixed: dict[tuple[str, str], tuple[Target, Parameters]] = {}
        self._patterns: dict[tuple[str, int], list[tuple[list[str], Target]]] = {}
        for line, target in table.items():
            methods, path = line.split()
            pattern = segments(path.lower())
            for method in methods.split(","):
                self._patterns.setdefault((method, len(pattern)), []).append((pattern, target))
                if "{" not in path:
                    self._fixed.setdefault((method, path), (target, {}))

    def under(self, url_path: str) -> Self:
        """The table for an upstream whose URL has this path. Any end of it may be the start of a route."""
        routes, parts = copy.copy(self), [f"/{part}" for part in url_path.split("/") if part]
        routes._bases = ["".join(parts[start:]) for start in range(len(parts), -1, -1)]
        return routes

    def find(self, request: Request) -> tuple[Target, Parameters] | None:
        if found := self._fixed.get((request.method, request.path)):
            return found
        method = request.method.upper()
        for base in self._bases:
            path = base + request.path
            # An encoded slash is part of an id where that gives a route, and a separator otherwise.
            if found := self._match(method, segments(path)) or self._match(
                method, segments(unquote(path).replace("\\", "/"))
            ):
                return found
        return None

    def shape(self, request: Request) -> str:
        """The method and path of a request that is in no table, with whatever could be an id or a secret left out."""
        words = [word.lower() for word in segments(request.path)]
        known = [pattern for patterns in self._patterns.values() for pattern, _ in patterns]
        fixed = {name for pattern in known for name in pattern}
        shown: list[str] = []
        for word in (word.removesuffix(".json") for word in words[:_LONGEST_SHAPE]):
            # An id can be a plain word too, and then its place gives it away: after a plural, or as in a known route.
            is_ids_place = bool(shown) and (
                shown[-1].endswith("s") or any((shown[-1], "{") in pairwise(map(_kind, p)) for p in known)
            )
            is_plain = (
                word in fixed or _VERSION.fullmatch(word) or (_WORD.fullmatch(word) and not is_ids_place)
            )
            shown.append(word if is_plain else "{id}")
        method = request.method if _WORD.fullmatch(request.method.lower()) else "OTHER"
        return f"{method} /{'/'.join(shown)}" + "/..." * (len(words) > _LONGEST_SHAPE)

    def _match(self, method: str, parts: list[str]) -> tuple[Target, Parameters] | None:
        words = [part.lower() for part in parts]
        if len(words) >= len(self._prefix) and all(map(_fits, self._prefix, words)):
            parts, words = parts[len(self._prefix) :], words[len(self._prefix) :]
        for pattern, target in self._patterns.get((method, len(parts)), ()):
            if all(map(_fits, pattern, words)):
                return target, _parameters(pattern, parts)
        return None


def by_any_method(*paths: str, optional_prefix: str = "") -> Routes[bool]:
    lines = (f"GET,POST,PUT,PATCH,DELETE {path}" for path in paths)
    return Routes(dict.fromkeys(lines, True), optional_prefix=optional_prefix)


def _kind(name: str) -> str:
    return "{" if name[0] == "{" else name


def _fits(name: str, word: str) -> bool:
    if name[-1] == "}":  # a parameter, which may follow some fixed text
        return word.startswith(name[: name.index("{")])
    return name == word or (word.startswith(name) and bool(_DECORATION.match(word, len(name))))


def _parameters(pattern: Sequence[str], parts: Sequence[str]) -> Parameters:
    values = [*parts[:-1], *(last.removesuffix(".json") for last in parts[-1:])]
    return {
        name[start + 1 : -1]: value[start:].encode(errors="replace").decode()
        for name, value in zip(pattern, values, strict=True)
        if (start := name.find("{")) >= 0
    }
