"""What a person would read of a message, in one spelling whatever the request's encoding."""

import json
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import orjson

_DEEPEST = 64


def members(body: object, names: Iterable[str]) -> list[object]:
    return list(map(body.get, names)) if isinstance(body, dict) else []


def embedded(value: object) -> object:
    """A form holds an object as JSON text, whose keys may be in any order."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(value)
    return value


def spelled(parts: Sequence[object]) -> str:
    """Empty if there is nothing to read. The parts have no names, so one text is the same through any provider."""
    plain = [each for part in parts if (each := _plain(part, 0))]
    return json.dumps(plain, sort_keys=True) if plain else ""


def _plain(value: object, depth: int) -> object:
    """A form has only text, and cannot tell a list of one from its item. SDKs send nulls for what was not given."""
    if depth > _DEEPEST:  # nobody reads that far down
        return "…"
    if isinstance(value, dict):
        return {name: each for name, item in value.items() if (each := _plain(item, depth + 1))}
    if isinstance(value, list):
        items = [_plain(item, depth + 1) for item in value]
        return items[0] if len(items) == 1 else items
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).replace("\r\n", "\n")
    return "" if value is None else str(value).lower()
