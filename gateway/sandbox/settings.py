"""Checked changes to a dataclass of settings."""

import math
from collections.abc import Mapping
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints


class Adjustable:
    __slots__ = ()

    def update(self, **changes: Any) -> None:
        """Apply all of the changes, or raise ValueError naming the first that is wrong."""
        hints = {name: hint for name, hint in get_type_hints(type(self)).items() if name[0] != "_"}
        for name, value in changes.items():
            if name not in hints:
                raise ValueError(f"unknown setting {name!r}; choose from {', '.join(hints)}")
            if not _fits(value, hints[name]):
                raise ValueError(f"{name} must be {_describe(hints[name])}")
        self._check_together(changes)
        for name, value in changes.items():
            setattr(self, name, value)

    def _check_together(self, changes: Mapping[str, Any]) -> None:
        """Raise ValueError for values that are each fine alone."""


def _fits(value: object, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return value in arguments
    if origin in (Union, UnionType):
        return any(_fits(value, argument) for argument in arguments)
    if origin is list:
        return isinstance(value, list) and all(_fits(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, Mapping) and all(_fits(item, arguments[1]) for item in value.values())
    if hint in (int, float):
        return isinstance(value, int | float) and type(value) in (int, hint) and 0 <= value < math.inf
    return isinstance(value, hint)


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, arguments))
    if origin in (list, dict):
        return f"{'a list' if origin is list else 'an object'} with each value {_describe(arguments[-1])}"
    words = {int: "a whole number from 0", float: "a number from 0", str: "a string", bool: "true or false"}
    return words.get(hint, "null")
