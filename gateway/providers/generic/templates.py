"""Answers written in YAML, with `{placeholders}` in their strings."""

import re
from collections.abc import Collection, Mapping
from typing import Any

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class Template:
    def __init__(self, shape: Any, name: str, placeholders: Collection[str]) -> None:
        self._shape = shape
        self._name = name
        self.fill(dict.fromkeys(placeholders, ""))  # a mistake is found now, not by the first caller

    def fill(self, values: Mapping[str, object]) -> Any:
        return self._fill(self._shape, values)

    def _fill(self, shape: Any, values: Mapping[str, object]) -> Any:
        if isinstance(shape, list):
            return [self._fill(item, values) for item in shape]
        if isinstance(shape, dict):
            return {key: self._fill(value, values) for key, value in shape.items()}
        if not isinstance(shape, str):
            return shape
        for name in _PLACEHOLDER.findall(shape):
            if name not in values:
                known = ", ".join(f"{{{each}}}" for each in values)
                raise ValueError(f"`{self._name}` has no placeholder {{{name}}}; it has {known}")
        if whole := _PLACEHOLDER.fullmatch(shape):
            return values[whole[1]]  # a number or a list stays one
        return _PLACEHOLDER.sub(lambda found: str(values[found[1]]), shape)
