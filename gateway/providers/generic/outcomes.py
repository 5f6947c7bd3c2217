"""What the provider's answer means, by the described conditions."""

from collections.abc import Collection, Mapping
from typing import Any

from gateway.providers.base import READS, Outcome, Reply
from gateway.providers.call import Call
from gateway.providers.facts import Consent
from gateway.providers.generic.expressions import IN_ANSWER, Document, Expression, answer_document
from gateway.providers.generic.people import lines_of
from gateway.wire import Response

_SCOPE_FIELDS = ("account", "operation", "line", "recipient")


class Scope:
    """Which calls one of the provider's limits is about: those with the same values of `per`."""

    def __init__(self, described: Mapping[str, Any]) -> None:
        self.when = Expression(described.get("when", ""), "error.scopes.when", IN_ANSWER)
        per = described["per"]
        self.per = sorted(name.lower() for name in ([per] if isinstance(per, str) else per))

    def bucket(self, call: Call) -> str:
        """Empty for a call that lacks one of the fields."""
        own = ("*", call.operation, call.line, ",".join(call.recipients))  # the account is in every bucket
        values = {**call.fields, **dict(zip(_SCOPE_FIELDS, own, strict=True))}
        if not all(values.get(name) for name in self.per):
            return ""
        return f"{call.account}/" + "&".join(f"{name}={values[name]}" for name in self.per)


class Outcomes:
    def __init__(self, described: Mapping[str, Any]) -> None:
        error = described.get("error", {})
        self._id = Expression(described.get("success", {}).get("id", "body.id"), "success.id", IN_ANSWER)
        self._failed, self._limited, self._spent, self._opted_out, self._unknown = conditions = [
            Expression(error.get(key, ""), f"error.{key}", IN_ANSWER)
            for key in ("when", "limited_when", "quota_spent_when", "opted_out_when", "unknown_when")
        ]
        self._unauthorised, self._retry_after = (
            Expression(error.get(key, ""), f"error.{key}", IN_ANSWER)
            for key in ("unauthorised_when", "retry_after")
        )
        self._reads_body = any(each.names_under("body") for each in conditions)
        self._scopes = [Scope(each) for each in error.get("scopes", ())]

    def require_fields(self, own: Collection[str]) -> None:
        known = (*_SCOPE_FIELDS, *sorted(own))
        for name in (name for scope in self._scopes for name in scope.per if name not in known):
            raise ValueError(f"`error.scopes` cannot be per `{name}`; choose from {', '.join(known)}")

    def buckets(self, call: Call) -> tuple[str, ...]:
        return (
            f"{call.account}/{call.operation}",
            *filter(None, (each.bucket(call) for each in self._scopes)),
        )

    def refuses_credential(self, response: Response) -> bool:
        return bool(self._unauthorised and self._unauthorised.find(answer_document(response)))

    def judge(self, call: Call, response: Response, by_status: Reply) -> Reply:
        if response.stream:  # its body is the caller's to read
            return by_status
        document = answer_document(response)
        reply = self._by_conditions(call, document) or by_status
        if reply.outcome is Outcome.SENT:
            return self._taken(call, response, document)
        reply.retry_after = self._retry_after.text(document)
        if reply.limited:
            fitting = (each for each in self._scopes if not each.when or each.when.find(document))
            if scope := next((each for each in fitting if each.bucket(call)), None):
                reply.bucket, reply.is_about_recipient = scope.bucket(call), "recipient" in scope.per
        return reply

    def _by_conditions(self, call: Call, document: Document) -> Reply | None:
        if self._spent.find(document):
            return Reply(Outcome.NOT_SENT, limited=True)
        if self._limited.find(document):
            return Reply(Outcome.NOT_SENT, retriable=True, limited=True)
        if self._unauthorised.find(document):
            return Reply(Outcome.NOT_SENT)
        if self._unknown.find(document):
            return Reply(Outcome.UNKNOWN, retriable=True)
        if self._opted_out.find(document):
            # Of several recipients, the answer does not say which.
            sole = call.recipients if len(call.recipients) == 1 else ()
            facts = [Consent(each, True, channel=call.channel, lines=lines_of(call.line)) for each in sole]
            return Reply(Outcome.NOT_SENT, facts=facts, is_about_recipient=True)
        return None

    def _taken(self, call: Call, response: Response, document: Document) -> Reply:
        """The status says so, and the body may yet say otherwise."""
        is_judged_by_body = self._reads_body and (
            call.request.method not in READS or call.operation == "send"
        )
        if is_judged_by_body and document["body"] is None and response.content() is None:
            return Reply(Outcome.UNKNOWN)  # in a coding that we cannot read, as another attempt's would be
        if self._failed.find(document):
            # `!(body.ok)` is true of an answer that could not be read, which proves nothing.
            is_unread = document["body"] is None and self._failed.names_under("body")
            return Reply(Outcome.UNKNOWN, retriable=True) if is_unread else Reply(Outcome.NOT_SENT)
        first, *others = (self._id.texts(document) if call.operation == "send" else ()) or [""]
        return Reply(Outcome.SENT, provider_id=first, other_ids=others)
