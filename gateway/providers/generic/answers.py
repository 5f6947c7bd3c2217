"""The described shapes of success and error: read in the provider's answers, and given to the gateway's own."""

from collections.abc import Mapping
from typing import Any

from gateway.clock import rfc3339
from gateway.providers.base import READS, Outcome, Reply, Unsent
from gateway.providers.call import Call
from gateway.providers.facts import Consent
from gateway.providers.generic.expressions import Document, Expression
from gateway.providers.generic.route import lines_of
from gateway.providers.generic.templates import Template
from gateway.wire import Response, json_response

_ROOTS = ("body", "headers", "status")
_OF_MESSAGE = ("id", "status", "created", "recipients")
_OF_ERROR = ("reason", "status", "code")
_ANY_ID = "00000000-0000-4000-8000-000000000000"


class Answers:
    def __init__(self, described: Mapping[str, Any]) -> None:
        success, error = described.get("success", {}), described.get("error", {})
        self._id = Expression(success.get("id", "body.id"), "success.id", _ROOTS)
        self._status: int = success.get("status", 200)
        self._headers = Template(success.get("headers", {}), "success.headers", ("id",))
        self._accepted = Template(success.get("body", {"id": "{id}"}), "success.body", _OF_MESSAGE)
        view = described.get("view", {}).get("body", {"id": "{id}", "status": "{status}"})
        self._viewed = Template(view, "view.body", _OF_MESSAGE)
        self._error = Template(error.get("body", {"error": "{reason}"}), "error.body", _OF_ERROR)
        self._codes = {name.lower(): code for name, code in error.get("codes", {}).items()}
        self._failed, self._limited, self._spent, self._opted_out = conditions = [
            Expression(error.get(key, ""), f"error.{key}", _ROOTS)
            for key in ("when", "limited_when", "quota_spent_when", "opted_out_when")
        ]
        self._reads_body = any(each.names_under("body") for each in conditions)
        if self._codes and "{code}" not in str(error.get("body")):
            raise ValueError('`error.codes` would never be shown; put "{code}" in `error.body`')
        own = _document(self.accepted(Unsent(_ANY_ID, "deferred", 0, [], "")))
        if "id" in success and self._id.text(own) != _ANY_ID:
            raise ValueError(
                f'a client would find no id at {self._id.source} when its message is deferred; put "{{id}}" '
                "there in `success.body` or `success.headers`"
            )

    def judge(self, call: Call, response: Response, by_status: Reply) -> Reply:
        if response.stream:  # its body is the caller's to read
            return by_status
        document = _document(response)
        if self._spent.find(document):
            return Reply(Outcome.NOT_SENT, limited=True)
        if self._limited.find(document):
            return Reply(Outcome.NOT_SENT, retriable=True, limited=True)
        if self._opted_out.find(document):
            # Of several recipients, the answer does not say which.
            sole = call.recipients if len(call.recipients) == 1 else ()
            facts = [Consent(each, True, channel=call.channel, lines=lines_of(call.line)) for each in sole]
            return Reply(Outcome.NOT_SENT, facts=facts, is_about_recipient=True)
        if by_status.outcome is Outcome.SENT:
            is_judged_by_body = self._reads_body and call.request.method not in READS
            if is_judged_by_body and document["body"] is None and response.content() is None:
                return Reply(
                    Outcome.UNKNOWN
                )  # in a coding that we cannot read, as another attempt's would be
            if self._failed.find(document):
                # `!(body.ok)` is true of an answer that could not be read, which proves nothing.
                is_unread = document["body"] is None and self._failed.names_under("body")
                return Reply(Outcome.UNKNOWN, retriable=True) if is_unread else Reply(Outcome.NOT_SENT)
            if call.operation == "send":
                by_status.provider_id = self._id.text(document)
        return by_status

    def error(self, status: int, reason: str, policy: str = "") -> Response:
        codes = (self._codes[key] for key in (policy.lower(), str(status)) if key in self._codes)
        values = {"reason": reason, "status": status, "code": next(codes, status)}
        return json_response(status, self._error.fill(values))

    def accepted(self, message: Unsent) -> Response:
        headers = self._headers.fill({"id": message.id})
        response = json_response(self._status, self._accepted.fill(_values(message)))
        response.headers.update({name: str(value) for name, value in headers.items()})
        return response

    def viewed(self, message: Unsent) -> Response:
        return json_response(200, self._viewed.fill(_values(message)))


def _document(response: Response) -> Document:
    return {"body": response.json(), "headers": response.headers, "status": response.status}


def _values(message: Unsent) -> dict[str, object]:
    values = (message.id, str(message.status), rfc3339(message.created), list(message.recipients))
    return dict(zip(_OF_MESSAGE, values, strict=True))
