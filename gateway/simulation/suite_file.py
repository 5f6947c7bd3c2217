"""Reading a `*.test.yaml` file, and the policies that it tests."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gateway.config import Config, ConfigError, formats, load, parse
from gateway.config.plans import TEST_SUFFIX
from gateway.config.problems import suggest
from gateway.config.reader import Entry, parse_yaml, read_text
from gateway.config.units import parse_duration
from gateway.delivery.intake import EXPIRES_HEADER, LABEL_HEADERS
from gateway.simulation import outcomes
from gateway.simulation.shapes import Shape, Shapes, choice, labels, mapping, parsed, text, texts
from gateway.simulation.suite import (
    ENDINGS,
    OUTCOMES,
    Advance,
    Case,
    Draft,
    Expectation,
    RawRequest,
    Reply,
    Step,
    Suite,
    Webhook,
)
from gateway.simulation.traffic import parse_moment
from gateway.written import CLIENT_HEADER

DEFAULT_START = parse_moment("2026-01-05T17:00:00Z")  # a Monday; noon in New York
MOST_IN_A_STEP = 100_000

_HEADERS = LABEL_HEADERS | {"key": "Idempotency-Key", "expires": EXPIRES_HEADER, "client": CLIENT_HEADER}
_ACTIONS = ("send", "request", "reply", "webhook", "advance", "advance_to")
_duration, _moment = parsed(parse_duration), parsed(parse_moment)


def _count(entry: Entry, least: int = 0) -> int:
    if (count := formats.integer(text(entry))) < least:
        raise ValueError(f"must be at least {least}")
    return count


_positive = partial(_count, least=1)
_SEND: dict[str, Shape[Any]] = {
    **dict.fromkeys(
        ("upstream", "from", "text", "operation", "channel", "account", "segment", *_HEADERS), text
    ),
    "to": texts,
    "send_at": _moment,
    "headers": labels,
    "fields": labels,
}


def read_suite(path: Path, source: str | None = None) -> Suite:
    """Raises ConfigError. `source` stands in for the file's text."""
    reader = _Reader(path)
    root = parse_yaml(read_text(path) if source is None else source, path, reader.problems).root
    try:
        found = reader.suite(root)
    except ValueError as error:
        reader.note(root.line, f"a test file {error}")
    except ConfigError as error:
        reader.problems += error.problems
    if reader.problems:
        raise ConfigError(reader.problems)
    return found


class _Reader(Shapes):
    _defaults: dict[str, Any]

    def suite(self, root: Entry) -> Suite:
        shapes: dict[str, Shape[Any]] = {
            "file": text,
            "upstream": lambda entry: replace(entry, value=mapping(entry)),
            "env": labels,
            "subscribers": _positive,
            "start": _moment,
            "defaults": partial(self.keys, shapes=_SEND),
            "tests": lambda entry: entry,
        }
        entries = {key: entry for key, entry in mapping(root).items() if not key.startswith("x-")}
        given = self.keys(replace(root, value=entries), shapes)
        self._defaults = given.get("defaults", {})
        if "tests" not in given:
            raise ValueError("needs `tests`")
        read_case = partial(self._case, start=given.get("start", DEFAULT_START))
        try:
            cases = self.each(given["tests"], read_case, "test")
        except ValueError as error:
            raise ValueError(f"has no tests: `tests` {error}") from None
        config = self._config(given)
        for name, upstream in config.upstreams.items():
            if upstream.subscribers == "auto" and "subscribers" not in given:
                raise ValueError(f"needs `subscribers: <a number>`, since {name} has `subscribers: auto`")
        return Suite(config, given.get("subscribers"), cases)

    def _config(self, given: dict[str, Any]) -> Config:
        environ = {**os.environ, **given.get("env", {})}
        name = given.get("file") or self.path.name.removesuffix(TEST_SUFFIX) + ".yaml"
        file = self.path.absolute().parent / name
        is_there = file.is_file() and file != self.path.absolute()
        if (entry := given.get("upstream")) is None:
            if not is_there:
                raise ValueError(f"needs `file`, the policy file to test; {name} is not one")
            return load(file, environ, offline=True)
        settings = ({"plan": str(file)} if is_there or "file" in given else {}) | entry.plain()
        document = {"version": 1, "upstreams": {str(settings.get("provider", "upstream")).lower(): settings}}
        # On one line, so that a fault is reported at `upstream`.
        source = "\n" * (entry.line - 1) + json.dumps(document, ensure_ascii=False)
        return parse(source, self.path, environ, offline=True)

    def _case(self, entry: Entry, start: int) -> Case:
        before = len(self.problems)
        steps = partial(self.each, shape=self._step, what="step")
        given = self.keys(entry, {"name": text, "start": _moment, "steps": steps})
        if len(self.problems) == before:
            if not given.keys() >= {"name", "steps"}:
                raise ValueError("needs `name` and `steps`")
            if not any(step.expect or step.later for step in given["steps"]):
                raise ValueError("needs at least one `expect` or `later`, or it could never fail")
        return Case(given.get("name", ""), entry.line, given.get("start", start), given.get("steps", ()))

    def _step(self, entry: Entry) -> Step:
        before = len(self.problems)
        shapes: dict[str, Shape[Any]] = {
            "send": lambda entry: _draft(self._defaults, self.keys(entry, _SEND)),
            "request": self._request,
            "reply": self._reply,
            "webhook": lambda entry: Webhook(**self._raw(entry, {})),
            "advance": lambda entry: Advance(_duration(entry)),
            "advance_to": lambda entry: Advance(to=_moment(entry)),
            "times": _positive,
            "people": _positive,
            "every": _duration,
            "receipt": choice(outcomes.WORDS),
            "receipt_after": _duration,
            "expect": partial(self._expectation, OUTCOMES, ("retry_after", "trimmed", "flagged")),
            "later": partial(self._expectation, ENDINGS, ()),
        }
        given = self.keys(entry, shapes)
        if len(self.problems) > before:
            return Step(entry.line, Advance())
        if len(actions := [given.pop(key) for key in _ACTIONS if key in given]) != 1:
            raise ValueError(f"needs exactly one of {', '.join(_ACTIONS)}; start each step with `- `")
        step = Step(entry.line, actions[0], **given)
        _check_combination(step, has_options=bool(given))
        return step

    def _raw(self, entry: Entry, shapes: dict[str, Shape[Any]]) -> dict[str, Any]:
        given = self.keys(entry, {"upstream": text, "body": Entry.plain, **shapes})
        return {"upstream": self._defaults.get("upstream", "")} | given

    def _request(self, entry: Entry) -> RawRequest:
        given = self._raw(entry, {"method": text, "path": text, "headers": labels})
        if not given.get("path", "").startswith("/"):
            raise ValueError("needs a `path` that starts with a slash")
        return RawRequest(**given)

    def _reply(self, entry: Entry) -> Reply:
        given = self.keys(
            entry, dict.fromkeys(("upstream", "from", "to", "text", "channel", "account"), text)
        )
        mirrored = {"from": given.pop("to")} if "to" in given else {}
        if "from" in given:
            mirrored["to"] = [given.pop("from")]
        return Reply(_draft(self._defaults, given | mirrored), given.get("text", "Thanks"))

    def _expectation(self, statuses: Sequence[str], more: Sequence[str], entry: Entry) -> Expectation:
        if not isinstance(entry.value, dict):
            return Expectation(entry.line, choice(statuses)(entry))
        if not entry.value:
            raise ValueError(f"is empty; {suggest('', statuses)}")
        optional: dict[str, Shape[Any]] = {"retry_after": _duration, "trimmed": _count, "flagged": texts}
        shapes: dict[str, Shape[Any]] = {"status": choice(statuses), "policy": text, "after": _duration}
        given = self.keys(
            entry, shapes | dict.fromkeys(statuses, _count) | {key: optional[key] for key in more}
        )
        counts = {status: given.pop(status) for status in statuses if status in given}
        return Expectation(entry.line, counts=counts, **given)


def _draft(defaults: dict[str, Any], own: dict[str, Any]) -> Draft:
    given = defaults | own
    for key in ("headers", "fields"):
        given[key] = defaults.get(key, {}) | own.get(key, {})
    given["headers"] |= {header: given.pop(key) for key, header in _HEADERS.items() if key in given}
    return Draft(line=given.pop("from", ""), **given)


def _check_combination(step: Step, *, has_options: bool) -> None:
    action = step.action
    if isinstance(action, Advance) and has_options:
        raise ValueError(
            "that moves the clock takes no other key; for a deferred message's fate, use `later`"
        )
    if step.people and not isinstance(action, Draft | Reply):
        raise ValueError("can have `people` only with `send` or `reply`")
    if step.receipt and not isinstance(action, Draft | RawRequest):
        raise ValueError("can have `receipt` only with `send` or `request`")
    if step.receipt_after and not step.receipt:
        raise ValueError("with `receipt_after` needs a `receipt`")
    if step.times * max(step.people, 1) > MOST_IN_A_STEP:
        raise ValueError(f"can be repeated at most {MOST_IN_A_STEP:,} times")
    if isinstance(action, Reply | Webhook):
        only_flags = step.expect is None or step.expect == Expectation(
            step.expect.line, flagged=step.expect.flagged
        )
        if step.later or not only_flags:
            raise ValueError("that receives can only expect `flagged`")
