"""One described route: reading its requests, and editing them."""

import re
from collections.abc import Collection, Mapping
from typing import Any
from urllib.parse import quote, unquote

from msgspec.structs import replace

from gateway.clock import DAY
from gateway.providers import bodies, multipart
from gateway.providers.base import KEPT_OPERATIONS, SAFE_TO_REPEAT
from gateway.providers.call import Call
from gateway.providers.facts import Consent
from gateway.providers.generic.answers import Answers, Entry
from gateway.providers.generic.batch import Batch
from gateway.providers.generic.edits import put
from gateway.providers.generic.expressions import IN_REQUEST, Document, Expression, query_of, several
from gateway.providers.generic.outcomes import Outcomes
from gateway.providers.generic.people import People, lines_of
from gateway.providers.generic.recipients import Recipients
from gateway.providers.generic.times import Times
from gateway.providers.routes import Parameters
from gateway.providers.segments import LONGEST, segments
from gateway.wire import Request, Unreadable

LONGEST_FIELD = 200


class Route:
    def __init__(
        self, line: str, described: Mapping[str, Any], people: People, api: Mapping[str, Any]
    ) -> None:
        """`api` is the whole description, whose answers are this route's unless it has its own."""

        def expression(key: str, default: str = "") -> Expression:
            return Expression(described.get(key, default), key, IN_REQUEST)

        parameters = re.findall(r"\{(\w+)\}", line)
        self._people = people
        self.operation: str = described["operation"].lower()
        self.channel: str = described.get("channel", "").lower()
        self.channel_in = expression("channel_in")
        self._class = {"class": described["class"]} if "class" in described else {}
        self._batch = Batch(described.get("batch", ""))
        self._recipients = whom = Recipients(described, people, self._batch)
        shapes = {**api, **described, "error": _error(api.get("error", {}), described.get("error", {}))}
        self.answers, self.outcomes = Answers(shapes), Outcomes(shapes)
        self._when, self._sms_text = expression("when"), expression("sms_text")
        inherited = {key: value for key, value in described.items() if key != "cases"}
        self.cases = [Route(line, inherited | case, people, api) for case in described.get("cases", ())]
        if any("when" not in case or "cases" in case for case in described.get("cases", ())):
            raise ValueError("each of `cases` needs a `when`, and has no `cases` of its own")
        conditions = [each._when for each in (self, *self.cases)]
        self._is_chosen_by_body = any(each.names_under("body") for each in conditions)
        self.times = times = Times(described)
        self.account, self.line = expression("account"), expression("line")
        self.fields = {
            name.lower(): Expression(source, name, IN_REQUEST)
            for name, source in described.get("fields", {}).items()
        }
        self.content = several(described.get("content", []), "content", IN_REQUEST)
        is_about_one = self.operation in ("view", "cancel") and parameters
        self.message = expression("message", f"path.{parameters[-1]}" if is_about_one else "")
        self._opts_out, self._opts_in = expression("opted_out_when"), expression("opted_in_when")
        self._unsubscribes = expression("unsubscribed_when")
        self._only_provider_knows = described.get("unsubscribe_stops") == "marketing"
        self._is_essential = expression("reaches_unsubscribed_when")
        key = described.get("idempotency", {})
        self._key_header, self._key_field = key.get("header", ""), key.get("field", "")
        self._key_lasts: int = key.get("lasts", 0)

        counted = [
            *whom.sources,
            *conditions,
            self._batch.place,
            whom.audience,
            whom.user,
            self.account,
            self.line,
            self.channel_in,
            times.send_at,
        ]
        everything = [
            *(*counted, *self.fields.values(), self.message, times.lifetime, *times.companions),
            *(self._opts_out, self._opts_in, self._unsubscribes, self._sms_text, self._is_essential),
            *self.content,
        ]
        in_body = {name for each in counted for name in each.names_under("body")}
        self._in_item = {name for each in counted for name in each.names_under("item")}
        in_body |= self._in_item if self._batch.is_body else set()
        in_query = {name for each in counted for name in each.names_under("query")}
        self._in_body, self._in_query = in_body | {self._key_field} - {""}, in_query - in_body
        self._only_in_body = self._in_body - in_query
        self._in_either = in_body & in_query
        self._edited = {self._key_field, *times.send_at.names_under("body")}
        self._reads_body = bool(
            self.operation in KEPT_OPERATIONS
            or self._key_field
            or self._batch
            or any(each.names_under("body") for each in everything)
        )
        if self._key_field and self._batch.is_body:
            raise ValueError("a JSON array has no place for `idempotency.field`; use `header`")
        if key and bool(self._key_header) == bool(self._key_field):
            raise ValueError("`idempotency` takes either a `header` or a `field`")
        if not (self.message.names_under("path") or self.message.names_under("query")):
            self.message.require_places()
        if (self._opts_out or self._opts_in or self._unsubscribes) and not (whom.sources or whom.user):
            raise ValueError("needs `recipients`, to say who opts out or in")
        if not self._batch and any(each.names_under("item") for each in everything):
            raise ValueError("needs `batch`, to say what an `item` is")
        for name in (name for each in everything for name in each.names_under("path")):
            if name not in parameters:
                raise ValueError(f"path.{name} would never find anything: the route has no {{{name}}}")

    def case_for(self, request: Request, path: Parameters, body: object = None) -> "Route | None":
        """The first of its cases that holds, or itself; None if its own `when` does not."""
        if not (self._when or self.cases):
            return self
        if body is None and self._is_chosen_by_body:
            body = self._body(request)
        document = self._document(request, path, body)
        if self._when and not self._when.find(document):
            return None
        return next((case for case in self.cases if case._when.find(document)), self)

    def document(self, call: Call, path: Parameters) -> Document:
        return self._document(call.request, path, call.body)

    def messages(self, call: Call, path: Parameters) -> list[Document]:
        return self._batch.messages(self.document(call, path))

    def entries(self, call: Call, path: Parameters) -> list[Entry]:
        """One for each result that its answer has."""
        each = [Entry(message, self._recipients.of(message)) for message in self.messages(call, path)]
        if self.answers.is_by_recipient:
            return [Entry(message, [address]) for message, addresses in each for address in addresses]
        return each

    def _document(self, request: Request, path: Parameters, body: object) -> Document:
        document = {
            "body": body,
            "headers": request.headers,
            "query": query_of(request, self._in_either),
            "path": path,
        }
        return document | {"item": self._batch.shared(body)} if self._batch else document

    def read(self, request: Request, path: Parameters, account: str) -> Call:
        call = Call(request=request, operation=self.operation, body=self._body(request))
        document = self.document(call, path)
        call.has_results = self.answers.has_results
        if call.body and multipart.is_multipart(request):
            call.stable_body = multipart.without_boundaries(request)
        call.channel = _one(self.channel_in, document).lower()[:LONGEST_FIELD] or self.channel
        call.account = _one(self.account, document) or account
        call.reference = self.message.text(document).strip()
        call.line = next(iter(self._people.addresses_in(_one(self.line, document))), "")
        call.takes_line = len(self.line.in_body) == 1 and not call.line
        call.reaches_opted_out = bool(self._is_essential.find(document)) or (
            None if self._only_provider_knows else False
        )
        self.times.read(call, document)

        found = {name: each.text(document)[:LONGEST_FIELD] for name, each in self.fields.items()}
        call.campaign = found.pop("campaign", "")
        call.fields = self._class | {name: value for name, value in found.items() if value}
        self._recipients.read(call, document)
        if self.operation == "send":
            if call.reference and not (call.recipients or call.audience):
                call.follows, call.takes_line = True, False
                call.audience = bodies.canonical(call.reference)
            self._recipients.require(call, document)
        if self._sms_text:
            texts = (self._sms_text.text(each)[:LONGEST] for each in self._batch.messages(document))
            call.segments = max(map(segments, texts), default=1)
        call.buckets = self.outcomes.buckets(call)
        self._read_key(call)
        return call

    def _body(self, request: Request) -> Any:
        if not self._reads_body:
            return None
        if not request.content():
            bodies.refuse_strays(request.query, self._only_in_body, "the query string")
            return {}
        # A field that is described in both places is no stray in either.
        body = self._parsed(replace(request, query=""))
        for item in self._batch.items(body) if self._batch else ():
            bodies.refuse_respellings(item if isinstance(item, dict) else (), self._in_item)
        if isinstance(body, list):
            bodies.refuse_strays(request.query, self._only_in_body, "the query string")
            return body
        if request.query:
            settled = {name: value for name, value in body.items() if name not in self._edited}
            bodies.refuse_strays(request.query, self._only_in_body, "the query string", settled)
        bodies.refuse_respellings(body, self._in_body)
        for name in sorted(self._in_query & body.keys()):
            if name in self._edited or body[name] != query_of(request).get(name):
                raise Unreadable(f"{name} belongs in the query string, not in the body")
        return body

    def _parsed(self, request: Request) -> Any:
        if multipart.is_multipart(request):
            return multipart.fields(request, self._in_body)
        if self._batch.is_body and request.content().lstrip().startswith(b"["):
            body = bodies.json_value(request)
            if bodies.is_form(request):
                bodies.refuse_strays(request.content().decode(), self._in_body, "JSON sent as a form")
            return body
        if bodies.is_json(request):
            return bodies.json_fields(request, self._in_body)
        if self._batch:
            raise Unreadable("a batch must be JSON")
        return bodies.form_fields(request, self._in_body)

    def _read_key(self, call: Call) -> None:
        request = call.request
        if self._key_header:
            given = set(request.headers.getall(self._key_header, [""]))
            if len(given) > 1:
                raise Unreadable(f"{self._key_header} is repeated with different values")
            call.key = bodies.text(given.pop().strip(), self._key_header)
        elif self._key_field:
            call.key = bodies.text(call.body.get(self._key_field), self._key_field)
        if self._key_header or (self._key_field and request.content()):
            call.dedupes_for = self._key_lasts
        elif self.operation not in KEPT_OPERATIONS:
            is_harmless = self.operation in ("view", "cancel") or request.method in SAFE_TO_REPEAT
            call.dedupes_for = DAY * is_harmless

    def consents(self, call: Call, path: Parameters) -> list[Consent]:
        """What the provider has recorded, if it took this call."""
        if not (self._opts_out or self._opts_in or self._unsubscribes):
            return []
        document, lines = self.document(call, path), lines_of(call.line)
        stops = bool(self._opts_out.find(document))
        is_unsubscribe = not stops and bool(self._unsubscribes.find(document))
        opts_out = stops or is_unsubscribe
        if not (opts_out or self._opts_in.find(document)):
            return []
        return [
            Consent(each, opts_out, None, call.channel, lines, is_unsubscribe) for each in call.recipients
        ]

    def with_key(self, call: Call, key: str) -> Request:
        if call.key or not (self._key_header or (self._key_field and call.request.content())):
            return call.request
        return put(call.request, self._key_place, key)

    def with_line(self, call: Call, line: str) -> Request:
        return put(call.request, self.line.places[0], line)

    def with_recipients(
        self, call: Call, path: Parameters, keep: Collection[str], *, keep_key: bool
    ) -> Request:
        request = self._recipients.trimmed(call, self.document(call, path), keep)
        return put(request, self._key_place, bodies.REMOVE) if call.key and not keep_key else request

    def with_reference(self, call: Call, path: Parameters, provider_id: str) -> Request:
        request, document = call.request, self.document(call, path)
        for place in self.message.filled(document):
            request = put(request, place, provider_id)
        if not self.message.places:
            request = replace(
                request,
                path=_with_last(request.path, call.reference, quote(provider_id, safe="@:")),
                query=request.query.replace(call.reference, quote(provider_id, safe="")),
            )
        return request

    @property
    def _key_place(self) -> tuple[str, str]:
        return ("headers", self._key_header) if self._key_header else ("body", self._key_field)


def _error(api: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Key by key. The route's `body` or `text` stands for both."""
    replaced = ("body", "text", "codes") if own.keys() & {"body", "text"} else ()
    return {key: value for key, value in api.items() if key not in replaced} | dict(own)


def _one(expression: Expression, document: Document) -> str:
    """A field that a count goes by. Two values would leave open which count."""
    values = {
        bodies.text(each, expression.source).strip()
        for each in expression.each(document)
        if each is not False
    }
    if len(values) > 1:
        raise Unreadable(f"{expression.source} must be one value")
    return values.pop() if values else ""


def _with_last(path: str, old: str, new: str) -> str:
    segments = path.split("/")
    for index in reversed(range(len(segments))):
        if (segment := unquote(segments[index]).strip()) in (old, f"{old}.json"):
            segments[index] = new + segment[len(old) :]
            break
    return "/".join(segments)
