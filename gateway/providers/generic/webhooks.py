"""Described webhooks: how they prove themselves, and what they say."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from gateway.providers import bodies, multipart
from gateway.providers.base import Event, Handshake, same_secret
from gateway.providers.credentials import logins
from gateway.providers.facts import Consent, Fact, Receipt, ReceiptReason, ReceiptState, Replied
from gateway.providers.generic.expressions import Document, Expression, query_of, several
from gateway.providers.generic.people import People, lines_of
from gateway.providers.generic.signatures import Signature
from gateway.providers.generic.times import written_moment
from gateway.providers.keywords import Keywords
from gateway.wire import Request, Unreadable

_ROOTS = ("body", "headers", "query", "item")


class Receipts:
    def __init__(self, described: Mapping[str, Any]) -> None:
        self._id, self._code = (
            Expression(described.get(key, ""), key, _ROOTS) for key in ("message_id", "code")
        )
        states: tuple[ReceiptState, ...] = ("undelivered", "read", "delivered")
        self._states = {
            state: Expression(described[key], key, _ROOTS)
            for state in states
            if (key := f"{state}_when") in described
        }
        self._reasons: dict[ReceiptReason, Expression] = {
            reason: Expression(source, f"reasons.{reason}", _ROOTS)
            for reason, source in described.get("reasons", {}).items()
        }
        if self._states and not self._id:
            raise ValueError("needs `message_id`, to say which message a receipt is about")
        if self._id and not self._states:
            raise ValueError(
                "has a `message_id`, and needs `delivered_when`, `read_when` or `undelivered_when`"
            )

    def read(self, event: Document, at: int | None) -> Receipt | None:
        state = next((state for state, holds in self._states.items() if holds.find(event)), None)
        if state is None or not (message := self._id.text(event)):
            return None
        if state != "undelivered":
            return Receipt(message, state, at=at)
        reason = next((reason for reason, holds in self._reasons.items() if holds.find(event)), None)
        return Receipt(message, state, reason or "other", self._code.text(event), at)


class Webhooks:
    def __init__(
        self, described: Mapping[str, Any], people: People, keywords: Keywords, *, sends_have_lines: bool
    ) -> None:
        def expression(key: str) -> Expression:
            return Expression(described.get(key, ""), key, _ROOTS)

        self._people = people
        self._keywords = keywords
        self._sends_have_lines = sends_have_lines
        self._signature = Signature(described["signature"]) if "signature" in described else None
        self._secret_header: str = described.get("secret_header", "")
        self._events, self._id, self._at = map(expression, ("events", "id", "at"))
        self._contact, self._line, self._text = map(expression, ("contact", "line", "text"))
        self._replied, self._opted_out = map(expression, ("replied_when", "opted_out_when"))
        self._opted_in, self.account = map(expression, ("opted_in_when", "account"))
        self._unsubscribed, self._channel = map(expression, ("unsubscribed_when", "channel_in"))
        self._receipts = Receipts(described)
        self._batches = several(described.get("batch", []), "batch", _ROOTS)
        self._is_handshake, self._challenge, self._token = (
            Expression(described.get("handshake", {}).get(key, ""), f"handshake.{key}", _ROOTS)
            for key in ("when", "answer", "token")
        )
        if self._signature and not (self._signature.covers_body or self._signature.covers(self._id)):
            raise ValueError(
                "`signs` leaves the body out, so `id` must be one of its places: each is used once"
            )
        self.are_unsigned = not (self._signature or self._secret_header)
        if self._signature and self._secret_header:
            raise ValueError("has a `signature` and a `secret_header`; keep one")
        if (self._replied or self._opted_out or self._opted_in or self._unsubscribed) and not self._contact:
            raise ValueError("needs `contact`, to say whom an event is about")

    def authenticate(self, request: Request, secret: str, url: str, now: int) -> bool | None:
        if self._signature:
            return self._signature.verify(request, partial(_document, request), secret, url, now)
        if not self._secret_header or (given := request.headers.get(self._secret_header)) is None:
            return None
        return any(
            same_secret(each, secret) for each in (given, given.removeprefix("Bearer "), *logins(given))
        )

    def handshake(self, request: Request) -> Handshake | None:
        if not (self._is_handshake and self._is_handshake.find(document := _document(request))):
            return None
        return Handshake(self._challenge.text(document), self._token.text(document) if self._token else None)

    def read(self, request: Request) -> Event:
        whole = _document(request)
        events = [whole | {"body": each} for each in self._events.each(whole)] if self._events else [whole]
        if self._batches:
            events = [
                event | {"item": item}
                for event in events
                for each in self._batches
                for item in each.each(event)
            ]
        accounts = {self.account.text(event) for event in events}
        if len(accounts) > 1:
            raise Unreadable("the events of one webhook must be about one account")
        ids = [self._id.text(event) for event in events]
        facts = [fact for event in events for fact in self._facts(event)]
        receipts = [self._receipts.read(each, written_moment(self._at.text(each).strip())) for each in events]
        return Event(
            ",".join(ids) if all(ids) else "", facts, "".join(accounts), list(filter(None, receipts))
        )

    def _facts(self, event: Document) -> list[Fact]:
        written = (value for value in self._contact.each(event) if not isinstance(value, dict | bool))
        contacts = [
            each for value in written for each in self._people.named_in(bodies.text(value, "contact"))
        ]
        at, channel = written_moment(self._at.text(event).strip()), self._channel.text(event).strip().lower()
        line = next(iter(self._people.addresses_in(self._line.text(event))), "")
        facts: list[Fact] = []
        opted_out, is_unsubscribe = None, False
        if self._replied.find(event):
            facts += [Replied(contact, line, at, channel) for contact in contacts]
            opted_out = self._keywords.opts_out(self._text.text(event))
        if self._opted_out.find(event):
            opted_out = True
        elif self._unsubscribed.find(event):
            opted_out, is_unsubscribe = True, not opted_out
        elif self._opted_in.find(event):
            opted_out = False
        if opted_out is None:
            return facts
        lines = lines_of(line) if self._sends_have_lines else ()  # or an opt-in would reopen no send
        return facts + [Consent(each, opted_out, at, channel, lines, is_unsubscribe) for each in contacts]


def _document(request: Request) -> dict[str, Any]:
    return {"body": _body(request), "headers": request.headers, "query": query_of(request)}


def _body(request: Request) -> Any:
    content = request.content()
    if content and multipart.is_multipart(request):
        return multipart.fields(request, ())
    if content.lstrip().startswith(b"["):
        return bodies.json_value(request)
    if content and bodies.is_json(request):
        return bodies.json_object(request)
    return {name: values[0] for name, values in bodies.form(content).items()}
