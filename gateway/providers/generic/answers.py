"""The gateway's own answers, in the described shapes."""

import json
import re
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import orjson

from gateway.clock import SECOND, rfc3339
from gateway.providers.base import Unsent
from gateway.providers.generic.expressions import (
    IN_ANSWER,
    IN_REQUEST,
    Document,
    Expression,
    answer_document,
    at,
)
from gateway.providers.generic.templates import ABSENT, Body, Template
from gateway.wire import Response

_OF_MESSAGE = ("id", "status", "created", "created_unix", "recipients")
_OF_ERROR = ("reason", "status", "code", "retry_after")
_ANY_ID = "00000000-0000-4000-8000-000000000000"
_ON_ITS_WAY = ("deferred", "sending", "sent")


class Entry(NamedTuple):
    """What one result in the answer to a batch is about."""

    message: Document
    recipients: Sequence[str]


class Answers:
    def __init__(self, described: Mapping[str, Any]) -> None:
        success, error = described.get("success", {}), described.get("error", {})
        self._id_format: str = success.get("id_format", "")
        self._status: int = success.get("status", 200)
        self._values = {
            name: Expression(source, f"success.values.{name}", (*IN_REQUEST, "id"))
            for name, source in success.get("values", {}).items()
        }
        known = (*_OF_MESSAGE, *self._values)
        self.has_results = "result" in success
        self.is_by_recipient = success.get("result_for") == "recipient"
        self._headers = Template(success.get("headers", {}), "success.headers", ("id",))
        self._accepted = Body(success, "success", (*known, *["results"] * self.has_results), {"id": "{id}"})
        self._results_at = self._accepted.place_of("results")
        self._result = Template(success.get("result"), "success.result", known)
        self._refused = Template(
            success.get("refused", success.get("result")), "success.refused", (*known, "reason")
        )
        self._viewed = Body(
            described.get("view", {}), "view", _OF_MESSAGE, {"id": "{id}", "status": "{status}"}
        )
        self._error = Body(error, "error", _OF_ERROR, {"error": "{reason}"})
        self._codes = {name.lower(): code for name, code in error.get("codes", {}).items()}
        if self._codes and "{code}" not in f"{error.get('body')} {error.get('text')}":
            raise ValueError('`error.codes` would never be shown; put "{code}" in `error.body`')
        if self.has_results and self._results_at is None:
            raise ValueError('`success.result` would never be shown; put "{results}" in `success.body`')
        if not self.has_results and (stray := {"refused", "result_for"} & success.keys()):
            raise ValueError(f"`success.{min(stray)}` needs `success.result`")
        if "id" in success:
            self._require_id(Expression(success["id"], "success.id", IN_ANSWER))

    def _require_id(self, place: Expression) -> None:
        message = Unsent(self.public_id(_ANY_ID), "deferred", 0, [], "")
        if place.texts(answer_document(self.accepted(message, {}, [Entry({}, [])]))) != [message.id]:
            raise ValueError(
                f'a client would find no id at {place.source} when its message is deferred; put "{{id}}" '
                "there in `success.body` or `success.headers`"
            )

    def public_id(self, message_id: str) -> str:
        if not self._id_format:
            return message_id
        digits = reversed(str(int.from_bytes(sha256(message_id.encode()).digest())))
        return re.sub("#", lambda _: next(digits), self._id_format)

    def error(self, status: int, reason: str, retry_after: int | None, policy: str = "") -> Response:
        codes = (self._codes[key] for key in (policy.lower(), str(status), "default") if key in self._codes)
        values = (reason, status, next(codes, status), ABSENT if retry_after is None else retry_after)
        return self._error.response(status, dict(zip(_OF_ERROR, values, strict=True)))

    def accepted(self, message: Unsent, request: Document, entries: Sequence[Entry]) -> Response:
        results = [self._result_of(message, entry) for entry in entries if self.has_results]
        response = self._accepted.response(self._status, self._fill(message, request) | {"results": results})
        headers = self._headers.fill({"id": message.id})
        response.headers.update({name: str(value) for name, value in headers.items()})
        return response

    def viewed(self, message: Unsent) -> Response:
        return self._viewed.response(200, _of_message(message))

    def completed(self, response: Response, entries: Sequence[Entry], trimmed: Sequence[Unsent]) -> Response:
        """Clients pair results with items by position, so each item that was trimmed gets one in its place."""
        results = at(answer := response.json(), self._results_at or [])
        if not isinstance(results, list) or len(results) >= len(entries):
            return response
        # A repeat is given the first answer, which knows nothing of what was trimmed later.
        owners: dict[str, Unsent] = {}
        for part in trimmed:
            owners |= dict.fromkeys(part.recipients, part)
            gaps = [n for n, entry in enumerate(entries) if all(each in owners for each in entry.recipients)]
            if len(results) + len(gaps) == len(entries):
                for n in gaps:
                    results.insert(n, self._result_of(owners[entries[n].recipients[0]], entries[n]))
                headers = response.headers.copy()
                for name in ("Content-Encoding", "Content-Length", "ETag"):
                    headers.popall(name, None)
                return Response(response.status, headers, json.dumps(answer).encode(), response.reason)
        return response

    def _result_of(self, message: Unsent, entry: Entry) -> object:
        values = self._fill(message, entry.message) | {"recipients": list(entry.recipients)}
        template = self._result if message.status in _ON_ITS_WAY else self._refused
        return template.fill(values | {"reason": f"Sendgate: {message.reason} (policy {message.policy})"})

    def _fill(self, message: Unsent, request: Document) -> dict[str, object]:
        found = {name: each.find({**request, "id": message.id}) for name, each in self._values.items()}
        return _of_message(message) | {name: _quotable(value) for name, value in found.items()}


def _of_message(message: Unsent) -> dict[str, object]:
    created = message.created
    values = (message.id, str(message.status), rfc3339(created), created // SECOND, list(message.recipients))
    return dict(zip(_OF_MESSAGE, values, strict=True))


def _quotable(value: object) -> object:
    """A request may hold what JSON cannot: half an emoji, or a number of any size."""
    try:
        orjson.dumps(value)
    except orjson.JSONEncodeError:
        return ABSENT
    return ABSENT if value is None else value
