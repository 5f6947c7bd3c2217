"""Holds a document to schema.json.

The schema first guides the reading of what people write: it says which keys and choices to match whatever
their case, and whether `0123` is text or a number. jsonschema then judges the result.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator, ValidationError

from gateway.config.formats import FORMATS, TYPES
from gateway.config.nodes import Node
from gateway.config.problems import Report, closest, suggest
from gateway.config.reader import Document, Entry
from gateway.config.variables import expand

SCHEMA_FILE = Path(__file__).with_name("schema.json")

Schema = Mapping[str, Any]

_SHAPES = {"object": "a mapping of `key: value`", "array": "a list", "scalar": "a single value"}
_JSON_TYPES: dict[type, str] = {
    dict: "object",
    list: "array",
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
}
_UNQUOTABLE = ("http-url", "base-url", "store-url")  # a URL may hold a password
_STAND_INS = {"http-url": "https://unset.invalid", "base-url": "https://unset.invalid"}
_BOUNDS = {
    "minimum": "must be at least {}",
    "maximum": "must be at most {}",
    "exclusiveMinimum": "must be more than {}",
    "minLength": "must not be empty",
    "minItems": "needs at least {} item",
    "minProperties": "needs at least {} entry",
    "maxProperties": "takes at most {} entry",
    "maxLength": "must be at most {} characters long",
    "const": "must be {}",
    "pattern": "must match {}",
    "type": "must be of type {}",
}


@cache
def schema() -> Schema:
    loaded: Schema = json.loads(SCHEMA_FILE.read_bytes())
    return loaded


@dataclass(frozen=True, slots=True)
class Conformer:
    report: Report
    environ: Mapping[str, str]
    offline: bool

    def conform(self, document: Document, definition: str = "") -> Node:
        """The document as nodes, against the whole schema or one of its `$defs`. Faults go to the report."""
        rules = {"$defs": schema()["$defs"], "$ref": f"#/$defs/{definition}"} if definition else schema()
        root = Node(self.report, document.path, document.root.line, "")
        self._fill(root, document.root, rules)
        for error in Draft202012Validator(rules).iter_errors(root.plain()):
            for cause in _causes(error):
                _report(root, cause)
        return root

    def _fill(self, node: Node, entry: Entry, rules: Schema) -> Node:
        choices = _choices(rules)
        shape = _shape(_json_type(entry.value))
        fitting = [choice for choice in choices if shape in _shapes(choice)]
        if entry.value is None and len(choices) == 1 and not fitting:
            # A section whose lines are all commented out.
            return self._fill(node, Entry({} if "object" in _shapes(choices[0]) else [], entry.line), rules)
        if not fitting:
            expected = " or ".join(
                _SHAPES[each] for each in _SHAPES if any(each in _shapes(c) for c in choices)
            )
            keys = [key for choice in choices for key in choice.get("properties", ())]
            hint = f" (its keys: {', '.join(keys)})" if keys else ""
            node.reject(f"expected {expected}{hint}, not {_SHAPES[shape]}")
        elif isinstance(entry.value, dict):
            self._fill_mapping(node, entry.value, fitting)
        elif isinstance(entry.value, list):
            items = fitting[0].get("items", {})
            node.value = [
                self._fill(Node(self.report, node.file, item.line, f"{node.where}[{index}]"), item, items)
                for index, item in enumerate(entry.value)
            ]
        else:
            exact = [each for each in fitting if _json_type(entry.value) in _types(each)]
            self._fill_scalar(node, entry, (exact or fitting)[0])
        return node

    def _fill_mapping(self, node: Node, entries: dict[str, Entry], choices: list[Schema]) -> None:
        known = {key: rules for choice in choices for key, rules in choice.get("properties", {}).items()}
        spellings = {_fold(key): key for key in known}
        others = choices[0].get("additionalProperties", True)
        names = _choices(choices[0].get("propertyNames", {}))[0]
        node.value = {}
        layers: dict[str, tuple[int, ...]] = {}
        for written, entry in entries.items():
            key = spellings.get(_fold(written), written)
            layers[key] = min(entry.layer, layers.get(key, entry.layer))
        for written, entry in entries.items():
            if any(re.search(pattern, written) for pattern in choices[0].get("patternProperties", ())):
                continue  # `x-` keys, which only hold anchors
            key = spellings.get(_fold(written), written)
            if entry.layer > layers[key]:
                continue  # merged in, and overridden in another spelling
            child = Node(self.report, node.file, entry.line, node.path_to(key[:80]))
            if key in node.value:
                child.error(f"is repeated (first on line {node.value[key].line}); keep one")
            elif key not in known and others is False:
                child.error(f"unknown key; {_key_hint(key, known)}")
                node.incomplete = True
            elif not re.search(names.get("pattern", ""), key) or not key.isprintable():
                child.error(f"is not a usable name. {names.get('description', '')}")
                node.incomplete = True
            else:
                rules: Schema = known.get(key) or ({} if others is True else others)
                node.value[key] = self._fill(child, entry, rules)

    def _fill_scalar(self, node: Node, entry: Entry, rules: Schema) -> None:
        types = _types(rules)
        if not (rules.get("writeOnly") or rules.get("format") in _UNQUOTABLE or len(entry.written) > 80):
            node.shown = f"`{entry.written}`"  # before expansion, so never a variable's content
        if entry.value is None and types and "null" not in types:
            node.reject("has no value; give one, or remove the key")
            return
        try:
            if not types and "enum" not in rules and not isinstance(entry.value, str):
                node.value = node.meaning = entry.value
                return
            text = self._expand(node, entry.written, rules)
            if "enum" in rules:
                node.value = node.meaning = _choose(text, rules)
            elif rules.get("format") in FORMATS:
                node.value, node.meaning = text, FORMATS[rules["format"]](text)
            else:
                node.value = node.meaning = TYPES.get(types[0] if types else "", str)(text)
        except _Unset as unset:
            node.reject(
                f"the environment variable {unset} is not set; set it, or write ${{{unset}:-default}}"
            )
        except ValueError as error:
            node.reject(f"{node.shown} {error}")

    def _expand(self, node: Node, written: str, rules: Schema) -> str:
        unset: list[str] = []

        def placeholder(name: str) -> str:
            unset.append(name)
            return f"unset-{name}"

        text = expand(written, self.environ, placeholder).strip()
        if not unset:
            return text
        if self.offline:
            is_free_text = _types(rules)[:1] in ([], ["string"]) and "enum" not in rules
            if is_free_text and rules.get("format", "path") == "path":
                return text
            if rules.get("format") in _STAND_INS:
                return _STAND_INS[rules["format"]]
            if "default" in rules:
                node.warn(f"{unset[0]} is not set, so the default is used")
                return str(rules["default"])
        # Even offline, no stand-in for a limit is harmless: it would change what a test or replay reports.
        raise _Unset(unset[0])


class _Unset(Exception):
    pass


def _choices(rules: Schema) -> list[Schema]:
    """The alternatives that `rules` allow, with references followed."""
    if "$ref" in rules:
        target = schema()
        for step in rules["$ref"].split("/")[1:]:
            target = target[step]
        return _choices({**target, **{key: rules[key] for key in rules if key != "$ref"}})
    if "type" not in rules and (options := rules.get("anyOf") or rules.get("oneOf")):
        shared = {key: rules[key] for key in rules if key not in ("anyOf", "oneOf")}
        return [choice for option in options for choice in _choices({**shared, **option})]
    return [rules]


def _types(rules: Schema) -> list[str]:
    """A scalar is read as the first. Others are there so that editors accept `${NAME}` and `6,000`."""
    types = rules.get("type", [])
    return [types] if isinstance(types, str) else list(types)


def _shapes(rules: Schema) -> set[str]:
    return set(map(_shape, _types(rules))) or set(_SHAPES)


def _shape(json_type: str) -> str:
    return json_type if json_type in _SHAPES else "scalar"


def _json_type(value: object) -> str:
    return _JSON_TYPES.get(type(value), "null")


def _fold(word: str) -> str:
    return re.sub(r"[\s_.-]", "", word.lower())


def _choose(text: str, rules: Schema) -> Any:
    for option in rules["enum"]:
        if _fold(str(option)) == _fold(text):
            return option
    hint = suggest(text, map(str, rules["enum"]))
    if "examples" in rules:
        written = (json.dumps(example).replace('"', "") for example in rules["examples"])
        hint = f"write one like {', '.join(written)}"
    raise ValueError(f"is not a choice here; {hint}")


def _key_hint(key: str, known: Mapping[str, Schema]) -> str:
    parents = [
        name
        for name, rules in known.items()
        if any(key in choice.get("properties", ()) for choice in _choices(rules))
    ]
    if parents and not closest(key, known):
        return f"it belongs under {' or '.join(f'`{parent}`' for parent in parents)}"
    return suggest(key, known)


def _causes(error: ValidationError) -> Iterator[ValidationError]:
    """For a choice of alternatives, the errors of the first one that has the value's type."""
    if not error.context:
        yield error
        return
    alternatives: dict[object, list[ValidationError]] = {}
    for each in error.context:
        alternatives.setdefault(each.relative_schema_path[0], []).extend(_causes(each))
    yield from min(
        alternatives.values(),
        key=lambda causes: any(
            c.validator == "type" and c.absolute_path == error.absolute_path for c in causes
        ),
    )


def _report(root: Node, error: ValidationError) -> None:
    node = root
    for step in error.absolute_path:
        node = node.value[step]
    keyword, limit = str(error.validator), error.validator_value
    if node.wrong:
        return
    if keyword == "required" and isinstance(limit, list):
        node.missing(f"needs {' and '.join(f'`{key}`' for key in limit if key not in node)}")
        node.incomplete = True
    elif keyword in ("minProperties", "minItems"):
        node.missing(_BOUNDS[keyword].format(limit))
    else:
        # jsonschema's own message would quote the value.
        node.reject(_BOUNDS.get(keyword, f"breaks the schema's `{keyword}` rule").format(limit))
