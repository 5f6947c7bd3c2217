"""One described route: reading its requests, and editing them."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from urllib.parse import unquote_plus

from msgspec.structs import replace

from gateway.clock import DAY
from gateway.providers import bodies
from gateway.providers.base import KEPT_OPERATIONS, SAFE_TO_REPEAT, Call
from gateway.providers.generic.expressions import Document, Expression, query_of, several
from gateway.providers.generic.people import People
from gateway.providers.moments import from_unix, scheduled
from gateway.providers.routes import Parameters
from gateway.wire import Request, Unreadable

MAX_RECIPIENTS = 10_000
LONGEST_FIELD = 200

_ROOTS = ("body", "headers", "query", "path")


class Route:
    def __init__(self, line: str, described: Mapping[str, Any], people: People) -> None:
        def expression(key: str, default: str = "") -> Expression:
            return Expression(described.get(key, default), key, _ROOTS)

        parameters = re.findall(r"\{(\w+)\}", line)
        self._people = people
        self.operation: str = described["operation"].lower()
        self.channel: str = described.get("channel", "").lower()
        self._class = {"class": described["class"]} if "class" in described else {}
        self._recipients = several(described.get("recipients", []), "recipients", _ROOTS)
        self._audience, self._send_at = expression("audience"), expression("send_at")
        self.account, self.line = expression("account"), expression("line")
        self.fields = {
            name.lower(): Expression(source, name, _ROOTS)
            for name, source in described.get("fields", {}).items()
        }
        is_about_one = self.operation in ("view", "cancel") and parameters
        self._message = expression("message", f"path.{parameters[-1]}" if is_about_one else "")
        key = described.get("idempotency", {})
        self._key_header, self._key_field = key.get("header", ""), key.get("field", "")
        self._key_lasts: int = key.get("lasts", 0)

        counted = [*self._recipients, self._audience, self._send_at, self.account, self.line]
        everything = [*counted, self._message, *self.fields.values()]
        self._in_body = {name for each in counted for name in each.names_under("body")}
        self._in_body.update(filter(None, [self._key_field]))
        self._in_query = {name for each in counted for name in each.names_under("query")} - self._in_body
        self._reads_body = bool(
            self.operation in KEPT_OPERATIONS
            or self._key_field
            or any(each.names_under("body") for each in everything)
        )
        if key and bool(self._key_header) == bool(self._key_field):
            raise ValueError("`idempotency` takes either a `header` or a `field`")
        if self._message and not self._message.source.startswith(("path.", "query.")):
            raise ValueError("`message` must be in the path or the query, where the gateway can replace it")
        for name in (name for each in everything for name in each.names_under("path")):
            if name not in parameters:
                raise ValueError(f"path.{name} would never find anything: the route has no {{{name}}}")

    def read(self, request: Request, path: Parameters, account: str) -> Call:
        body = self._body(request)
        document = {"body": body, "headers": request.headers, "query": query_of(request), "path": path}
        call = Call(request=request, operation=self.operation, body=body, channel=self.channel)
        call.account = _one(self.account, document) or account
        call.buckets = (f"{call.account}/{self.operation}",)
        call.reference = _one(self._message, document)
        call.line = next(iter(self._people.addresses_in(_one(self.line, document))), "")
        call.takes_line = len(self.line.place) == 1 and not call.line
        call.send_at = self._moment(document)

        found = {name: each.text(document)[:LONGEST_FIELD] for name, each in self.fields.items()}
        call.campaign = found.pop("campaign", "")
        call.fields = self._class | {name: value for name, value in found.items() if value}
        self._read_recipients(call, document)
        self._read_key(call)
        return call

    def _body(self, request: Request) -> dict[str, Any] | None:
        if not self._reads_body:
            return None
        if not request.body:
            bodies.refuse_strays(request.query, self._in_body, "the query string")
            return {}
        read = bodies.json_fields if bodies.is_json(request) else bodies.form_fields
        body = read(request, self._in_body)
        bodies.refuse_respellings(body, self._in_body)
        if misplaced := self._in_query & body.keys():
            raise Unreadable(f"{min(misplaced)} belongs in the query string, not in the body")
        return body

    def _moment(self, document: Document) -> int | None:
        written = _one(self._send_at, document)
        if not written.replace(".", "", 1).isdecimal():
            return scheduled(written, self._send_at.source)
        if (found := from_unix(written)) is None:
            raise Unreadable(f"{self._send_at.source} must be a date, or a Unix time in seconds")
        return found

    def _read_recipients(self, call: Call, document: Document) -> None:
        written = [
            bodies.text(value, f"each of {source.source}")
            for source in self._recipients
            for value in source.each(document)
        ]
        at_most = sum(max(1 + each.count(",") + each.count(";"), each.count("<")) for each in written)
        if at_most > MAX_RECIPIENTS:
            raise Unreadable(f"a request may name at most {MAX_RECIPIENTS} recipients")
        entries = [self._people.named_in(each) for each in written]
        call.recipients = list(dict.fromkeys(address for entry in entries for address in entry))
        if audience := self._audience.each(document):
            call.audience = bodies.canonical(audience) if any(audience) else ""
        if self.operation == "send" and not (call.recipients or call.audience):
            if self._recipients:
                places = " or ".join(source.source for source in self._recipients)
                raise Unreadable(f"there is no recipient in {places}")
            call.audience = bodies.canonical(document["path"])
        is_one_each = all(len(entry) == 1 for entry in entries)
        call.trimmable = is_one_each and not call.audience and self._sole_list(document) is not None

    def _sole_list(self, document: Document) -> Expression | None:
        """Trimming `to` beside a `cc` could empty it, and would change who sees whom."""
        used = [source for source in self._recipients if source.each(document)]
        if len(used) != 1 or not used[0].place:
            return None
        listed = used[0].find(document)
        return used[0] if isinstance(listed, list) and listed == used[0].each(document) else None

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

    def with_key(self, call: Call, key: str) -> Request:
        request = call.request
        if call.key:
            return request
        if self._key_header:
            headers = request.headers.copy()
            headers[self._key_header] = key
            return replace(request, headers=headers)
        if self._key_field and request.content():
            return _with_field(request, self._key_field, key)
        return request

    def with_line(self, call: Call, line: str) -> Request:
        return _with_field(call.request, self.line.place[0], line)

    def with_recipients(self, call: Call, keep: Collection[str], *, keep_key: bool) -> Request:
        def is_kept(value: object) -> bool:
            return any(each in keep for each in self._people.named_in(bodies.text(value, "a recipient")))

        request, document = call.request, {"body": call.body}
        source = self._sole_list(document)
        dropped_key = "" if keep_key else self._key_field
        if self._key_header and not keep_key:
            request = replace(request, headers=request.headers.copy())
            request.headers.popall(self._key_header, None)
        if source is None:  # one recipient is left, and a form writes that as it would a lone value
            return request
        name, *inner = source.place
        if bodies.is_json(request):
            kept = list(filter(is_kept, source.find(document)))
            changes = {name: _replaced(call.body[name], inner, kept)}
            changes |= {dropped_key: bodies.REMOVE} if dropped_key else {}
            return request.with_content(bodies.set_members(request.content(), changes))

        def stays(pair: str) -> bool:
            field, _, value = map(unquote_plus, pair.partition("="))
            if field == name or re.findall(r"\w+", field)[:1] == [name]:
                return is_kept(value)
            return not dropped_key or field != dropped_key

        return request.with_content("&".join(filter(stays, request.content().decode().split("&"))).encode())


def _one(expression: Expression, document: Document) -> str:
    return bodies.text(expression.find(document), expression.source).strip()


def _with_field(request: Request, name: str, value: str) -> Request:
    if bodies.is_json(request):
        return request.with_content(bodies.set_members(request.content() or b"{}", {name: value}))
    return request.with_content(bodies.set_form_field(request.content(), name, value))


def _replaced(value: Any, place: Sequence[str], new: object) -> object:
    return value | {place[0]: _replaced(value[place[0]], place[1:], new)} if place else new
