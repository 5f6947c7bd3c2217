"""An input as a request to one adapter: `ADAPTER METHOD TARGET KIND`, a line break, and the body."""

import json
import random
from collections.abc import Iterator
from urllib.parse import parse_qsl, urlencode

import atheris

from fuzz.words import AWKWARD, literals
from gateway.providers import adapter_for
from gateway.providers.base import Adapter
from gateway.wire import Request
from tests.providers.samples import FORM, KEY, SAMPLES, request
from tests.providers.test_edits import SENDS

KINDS = {
    "json": "application/json",
    "form": FORM,
    "parts": "multipart/form-data; boundary=b",
    "xml": "text/xml",
}
EXAMPLES = [*SAMPLES, *SENDS]
ADAPTERS = [adapter_for(each.provider)(each.settings) for each in EXAMPLES]
WORDS = literals("providers")

_NAMES = {each.provider: literals(f"providers/{each.provider}") for each in SAMPLES}
_NAMES["generic"] += [name for each in SAMPLES for name in each.fields.split() if each.provider == "generic"]
_VALUES = [*AWKWARD, "\ud83d", None, True, False, 0, -1, 7, 0.5, 1e308, 10**400, 1_896_080_400]


def parse(data: bytes) -> tuple[Adapter, Request] | None:
    head, _, body = data.partition(b"\n")
    try:
        index, method, target, kind = head.decode().split(" ")
        return ADAPTERS[int(index)], request(target, body, method, {"Content-Type": KINDS[kind]})
    except (ValueError, LookupError):
        return None


def examples() -> Iterator[bytes]:
    for index, each in enumerate(EXAMPLES):
        yield _written(f"{index} POST {each.path} {'form' if each.is_form else 'json'}", each.body)


def on_every_route() -> Iterator[bytes]:
    for index, sample in enumerate(SAMPLES):
        for (method, _), routes in ADAPTERS[index].routes._patterns.items():
            for pattern, _ in routes:
                path = "/".join(KEY if part[0] == "{" else part for part in pattern)
                yield _written(
                    f"{index} {method} /{path} {'form' if sample.is_form else 'json'}", sample.body
                )


def _written(head: str, body: object) -> bytes:
    is_form = head.endswith("form") and isinstance(body, dict)
    text = urlencode(body, doseq=True, errors="replace") if is_form else json.dumps(body)
    return f"{head}\n{text}".encode()


def mutate(data: bytes, longest: int, seed: int) -> bytes:
    """Most changes to a body's bytes break its syntax, so two in three are made to its fields."""
    chance = random.Random(seed)
    if chance.randrange(3) and (parsed := parse(data)):
        head, content = data.partition(b"\n")[0].decode(), parsed[1].body
        try:
            body = dict(parse_qsl(content.decode())) if head.endswith("form") else json.loads(content)
            return _written(head, _changed(body, _NAMES[parsed[0].name], chance))[:longest]
        except (ValueError, RecursionError):
            pass
    return atheris.Mutate(data, longest)


def _changed(value: object, names: list[str], chance: random.Random) -> object:
    if isinstance(value, dict) and chance.randrange(20):
        name = chance.choice(list(value) if value and chance.randrange(2) else names)
        return value | {name: _changed(value.get(name), names, chance)}
    if isinstance(value, list) and value and chance.randrange(4):
        return [*value[chance.randrange(2) :], _changed(chance.choice(value), names, chance)]
    leaf = chance.choice(chance.choice([_VALUES, names]))
    return chance.choice([leaf, leaf, leaf, [leaf], [value], {chance.choice(names): leaf}])
