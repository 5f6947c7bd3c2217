"""YAML without its traps.

Only `true`, `false`, `null` and plain decimal numbers are anything but text, so `21:00`, `+14155550123`,
`NO`, `0123` and `2026-03-08` stay as written. Keys are always text. Anchors and merge keys work. What YAML
would read in a way the author cannot have meant (a repeated key, curly quotes) is an error.

Messages quote no values, since any of them may be a secret.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from gateway.config.problems import ConfigError, Problem

MAX_BYTES = 2**20
MAX_VALUES = 50_000  # with every alias written out
MAX_DEPTH = 40

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_LARGE = "the file is larger than the limit of 1 MiB"
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_INVISIBLE = tuple("\u00a0\u2007\u202f\u3000\u200b\u2060\ufeff")
_CURLY_QUOTES = tuple("\u2018\u2019\u201c\u201d\u201e")
_INVISIBLE_HINT = "this line has a non-breaking or invisible space; retype it with plain spaces"
_SYNTAX_HINTS = (
    (r"^ *\t", "this line is indented with a tab; YAML takes only spaces"),
    (f"(^ *|[:,-])[{''.join(_INVISIBLE)}]", _INVISIBLE_HINT),
    (r"^```", "this line is a Markdown fence, not YAML; remove it and its partner"),
    (r"^(<{7}|={7}|>{7})", "this line is left over from a merge conflict"),
    (r"""[{\[][^"']*\$\{""", 'inside { } or [ ], a variable needs quotes: "${NAME}"'),
    (r'"[^"]*\\[^"\\]', "a backslash is special inside double quotes; use single quotes"),
    (r"[:\[,-] *([*&@`%]|\[[0-9a-f:]*\]:)", "a value that starts with one of * & @ ` % [ needs quotes"),
    (r"^ *[\w-]+:[^\s]", "a colon needs a space after it"),
    (r"""^ *[\w-]+: +[^"'{\[]*:( |$)""", "a value that contains a colon and a space needs quotes"),
)


@dataclass(frozen=True, slots=True)
class Entry:
    value: "dict[str, Entry] | list[Entry] | str | int | float | bool | None"
    line: int  # in a mapping, the key's
    written: str = ""  # a scalar's own text: `1.10`, where the value is 1.1
    size: int = 1
    height: int = 0
    layer: tuple[int, ...] = ()  # the merges that brought its key here; of two spellings, the lower wins

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        if isinstance(self.value, list):
            return [entry.plain() for entry in self.value]
        return self.value


@dataclass(frozen=True, slots=True)
class Document:
    path: Path
    root: Entry
    data: Any  # dicts, lists and scalars

    def line(self, *keys: str | int) -> int:
        """The line of `data[keys[0]][keys[1]]...`, or of its nearest ancestor that exists."""
        entry = self.root
        for key in keys:
            children: Any = entry.value if isinstance(entry.value, dict | list) else {}
            try:
                entry = children[key]
            except (LookupError, TypeError):
                break
        return entry.line


def parse_yaml(text: str, path: Path, problems: list[Problem] | None = None) -> Document:
    """Raises ConfigError. Given `problems`, it adds there those that leave the rest of the file readable."""
    if len(text) > MAX_BYTES:
        raise ConfigError([Problem(path, 0, _TOO_LARGE)])
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", lambda blank: blank[0].replace("\t", " "), text)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ConfigError([Problem(path, line, f"remove the control character U+{ord(control[0]):04X}")])
    composer = _Composer(path, yaml.parse(text, _LOADER))
    try:
        root = composer.document()
    except yaml.MarkedYAMLError as error:
        raise ConfigError([*composer.problems, _syntax_problem(error, text, path)]) from None
    if problems is not None:
        problems.extend(composer.problems)
    elif composer.problems:
        raise ConfigError(composer.problems)
    return Document(path, root, root.plain())


def read_text(path: Path) -> str:
    """A file in UTF-8, UTF-16 or UTF-32. Raises ConfigError."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError([Problem(path, 0, f"cannot be read: {error.strerror}")]) from None
    if len(raw) > MAX_BYTES:
        raise ConfigError([Problem(path, 0, _TOO_LARGE)])
    encoding = _encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        message = f"this line is not valid {encoding.upper()}; save the file as UTF-8"
        raise ConfigError([Problem(path, line, message)]) from None


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, the zero bytes around the first character tell.
    zeros = "".join("x" if byte else "0" for byte in raw[:4])
    wide = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return wide.get(zeros, "utf-8")


def _syntax_problem(error: yaml.MarkedYAMLError, text: str, path: Path) -> Problem:
    lines = text.rstrip("\n").split("\n")
    marks = [min(mark.line, len(lines) - 1) for mark in (error.problem_mark, error.context_mark) if mark]
    # The parser often notices only on the line after the mistake.
    for number in (*marks, *(mark - 1 for mark in marks[:1] if mark)):
        for pattern, hint in _SYNTAX_HINTS:
            if re.search(pattern, lines[number][:500].partition(" #")[0]):
                return Problem(path, number + 1, hint)
    begun = f" ({error.context} from line {marks[-1] + 1})" if error.context and marks else ""
    message = f"not valid YAML: {error.problem}{begun}; check the indentation, brackets and quotes"
    return Problem(path, marks[0] + 1 if marks else 0, message)


class _Composer:
    """Builds entries from the parser's events, so that limits apply before anything is expanded."""

    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self.problems: list[Problem] = []
        self._path = path
        self._events = events
        self._anchors: dict[str, Entry] = {}
        self._size = 0

    def document(self) -> Entry:
        root = Entry(None, 1)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                entry = self._entry(next(self._events), 0)
                if root.value is None:
                    root = entry
                elif entry.value is not None:
                    raise self._fatal(event, "a second document starts here; remove the `---`")
        return root

    def _entry(self, event: Any, depth: int) -> Entry:
        before = self._size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fatal(
                    event, "no anchor of this name ends above; text starting with * needs quotes"
                )
            entry = self._anchors[str(event.anchor)]
            self._count(event, entry.size, depth + entry.height)
            return entry
        self._count(event, 1 + len(getattr(event, "value", "")) // 64, depth)
        if event.tag not in (None, "tag:yaml.org,2002:str", "tag:yaml.org,2002:map", "tag:yaml.org,2002:seq"):
            self._note(event, "tags are not supported; text starting with ! needs quotes")
        if isinstance(event, yaml.ScalarEvent):
            entry = Entry(self._scalar(event), _line(event), event.value, self._size - before)
        else:
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self._list(depth + 1) if is_list else self._mapping(event, depth + 1)
            children = value.values() if isinstance(value, dict) else value
            height = 1 + max((child.height for child in children), default=0)
            entry = Entry(value, _line(event), size=self._size - before, height=height)
        if event.anchor:
            self._anchors[event.anchor] = entry
        return entry

    def _scalar(self, event: Any) -> str | int | float | bool | None:
        text: str = event.value
        if event.style or event.tag:
            return text
        if text.startswith(_CURLY_QUOTES):
            self._note(event, 'curly quotes are not quotes to YAML; use straight ones (")')
        elif text.startswith(_INVISIBLE) or re.match(f"[\\w-]+:[{''.join(_INVISIBLE)}]", text):
            self._note(event, _INVISIBLE_HINT)
        if number := _NUMBER.fullmatch(text):
            return float(text) if number[2] else int(text)
        return _WORDS.get(text.lower(), text)

    def _list(self, depth: int) -> list[Entry]:
        entries = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            entries.append(self._entry(event, depth))
        return entries

    def _mapping(self, start: Any, depth: int) -> dict[str, Entry]:
        own: dict[str, Entry] = {}
        sources: list[dict[str, Entry]] = []
        last_name, last_end = "", -1
        while not isinstance(key_event := next(self._events), yaml.MappingEndEvent):
            if isinstance(key_event, yaml.CollectionStartEvent):
                raise self._fatal(key_event, "a key must be text; is this a {{ template }} left unfilled?")
            name = self._entry(key_event, depth).written
            event = next(self._events)
            entry = replace(self._entry(event, depth), line=_line(key_event))
            if start.flow_style and entry.value is None and not entry.written and name:
                # YAML reads `{max: 6,000}` as the keys `max` and `000`.
                if name.isdigit() and last_name and key_event.start_mark.index == last_end + 1:
                    whole = f"{own[last_name].written},{name}"
                    own[last_name] = Entry(whole, own[last_name].line, whole)
                    last_end = key_event.end_mark.index
                elif ":" in name:
                    self._note(key_event, "a colon needs a space after it")
                else:
                    self._note(
                        key_event, "a key in { } has no value; text with braces or a comma needs quotes"
                    )
            elif name == "<<":
                sources += self._sources(entry, key_event)
            elif name in own:
                self._note(key_event, f"`{name}` is repeated (first on line {own[name].line}); keep one")
            else:
                own[name] = entry
                last_name, last_end = name if entry.written else "", event.end_mark.index
        merged = {
            name: replace(entry, layer=(index, *entry.layer))
            for index, source in reversed(list(enumerate(sources)))
            for name, entry in source.items()
        }
        return merged | own

    def _sources(self, entry: Entry, event: Any) -> Iterator[dict[str, Entry]]:
        for source in entry.value if isinstance(entry.value, list) else [entry]:
            if isinstance(source.value, dict):
                yield source.value
            else:
                self._note(event, "`<<` merges a mapping, or a list of mappings")

    def _count(self, event: Any, size: int, depth: int) -> None:
        self._size += size
        if self._size > MAX_VALUES:
            raise self._fatal(event, f"with its aliases expanded, the file has over {MAX_VALUES:,} values")
        if depth > MAX_DEPTH:
            raise self._fatal(event, f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _note(self, event: Any, message: str) -> None:
        self.problems.append(Problem(self._path, _line(event), message))

    def _fatal(self, event: Any, message: str) -> ConfigError:
        self._note(event, message)
        return ConfigError(self.problems)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
