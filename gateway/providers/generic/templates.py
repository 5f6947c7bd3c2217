"""Answers written in YAML, with `{placeholders}` in their strings."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from gateway.wire import Headers, Response, json_response

ABSENT = (
    object()
)  # a placeholder's value; the member that it is goes, and so does an object that this empties

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class Template:
    def __init__(self, shape: Any, name: str, placeholders: Collection[str]) -> None:
        self._shape = shape
        self._name = name
        self.fill(dict.fromkeys(placeholders, ""))  # a mistake is found now, not by the first caller

    def fill(self, values: Mapping[str, object]) -> Any:
        return None if (filled := self._fill(self._shape, values)) is ABSENT else filled

    def place_of(self, name: str) -> list[str] | None:
        """The members that lead to this placeholder."""
        return _place_of(self._shape, f"{{{name}}}")

    def _fill(self, shape: Any, values: Mapping[str, object]) -> Any:
        if isinstance(shape, list):
            return [filled for item in shape if (filled := self._fill(item, values)) is not ABSENT]
        if isinstance(shape, dict):
            members = {key: self._fill(value, values) for key, value in shape.items()}
            present = {key: value for key, value in members.items() if value is not ABSENT}
            return ABSENT if members and not present else present
        if not isinstance(shape, str):
            return shape
        for name in _PLACEHOLDER.findall(shape):
            if name not in values:
                known = ", ".join(f"{{{each}}}" for each in values)
                raise ValueError(f"`{self._name}` has no placeholder {{{name}}}; it has {known}")
        if whole := _PLACEHOLDER.fullmatch(shape):
            return values[whole[1]]  # a number or a list stays one
        return _PLACEHOLDER.sub(lambda found: _text(values[found[1]]), shape)


class Body(Template):
    """A section's `text` if it has one, and otherwise its `body`, which is JSON."""

    def __init__(
        self, section: Mapping[str, Any], name: str, placeholders: Collection[str], default: object
    ) -> None:
        self._is_text = "text" in section
        key = "text" if self._is_text else "body"
        super().__init__(section.get(key, default), f"{name}.{key}", placeholders)

    def response(self, status: int, values: Mapping[str, object]) -> Response:
        if not self._is_text:
            return json_response(status, self.fill(values))
        text = _text(self.fill(values)).encode()
        return Response(status, Headers({"Content-Type": "text/plain; charset=utf-8"}), text)


def _text(value: object) -> str:
    return "" if value is ABSENT or value is None else str(value)


def _place_of(shape: Any, placeholder: str) -> list[str] | None:
    for key, value in shape.items() if isinstance(shape, dict) else ():
        if (rest := _place_of(value, placeholder)) is not None:
            return [key, *rest]
    return [] if shape == placeholder else None
