"""Whom a described request is for, and the same request for fewer of them."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from gateway.providers import bodies
from gateway.providers.call import Call
from gateway.providers.generic.edits import put
from gateway.providers.generic.expressions import IN_REQUEST, Document, Expression, several
from gateway.providers.generic.people import People
from gateway.wire import Request, Unreadable

MAX_RECIPIENTS = 10_000

# Liquid, Handlebars and Jinja; `${...}`; Mailchimp's merge tags; Mailgun's variables.
_TEMPLATE = re.compile(r"\{\{|\{%|\$\{|\*\||%recipient[.%]")


class Recipients:
    def __init__(self, described: Mapping[str, Any], people: People) -> None:
        self._people = people
        self.sources = several(described.get("recipients", []), "recipients", IN_REQUEST)
        self.audience = Expression(described.get("audience", ""), "audience", IN_REQUEST)
        self.user = Expression(described.get("user", ""), "user", IN_REQUEST)

    def read(self, call: Call, document: Document) -> None:
        written = [
            bodies.text(value, f"each of {source.source}")
            for source in self.sources
            for value in source.each(document)
            if value is not False  # PHP's way to say "none"
        ]
        at_most = sum(max(1 + each.count(",") + each.count(";"), each.count("<")) for each in written)
        if at_most > MAX_RECIPIENTS:
            raise Unreadable(f"a request may name at most {MAX_RECIPIENTS} recipients")
        templates = list(filter(_TEMPLATE.search, written))
        entries = [self._people.named_in(each) for each in written if not _TEMPLATE.search(each)]
        addresses = [address for entry in entries for address in entry]
        if any(audience := self.audience.each(document)):
            call.audience = bodies.canonical(audience)
        if templates or not addresses:
            if user := self.user.text(document).strip():
                addresses.append(f"id:{user}")
            elif templates:
                call.audience = call.audience or bodies.canonical(templates)
        call.recipients = list(dict.fromkeys(addresses))
        is_one_each = not templates and all(len(entry) == 1 for entry in entries)
        call.trimmable = is_one_each and not call.audience and self._sole_list(document) is not None

    def require(self, call: Call, document: Document) -> None:
        """A send to nobody may be one to somebody in a place that is not described, whose opt-out would be missed."""
        if call.recipients or call.audience:
            return
        if places := " or ".join(each.source for each in (*self.sources, self.user) if each):
            raise Unreadable(f"there is no recipient in {places}")
        call.audience = bodies.canonical(document["path"])

    def _sole_list(self, document: Document) -> Expression | None:
        """Trimming `to` beside a `cc` could empty it, and would change who sees whom."""
        used = [source for source in self.sources if source.each(document)]
        if len(used) != 1 or not used[0].in_body:
            return None
        listed = used[0].find(document)
        is_flat = isinstance(listed, list) and listed == used[0].each(document)
        return used[0] if is_flat and not any(each is False for each in listed) else None

    def trimmed(self, call: Call, keep: Collection[str]) -> Request:
        def is_kept(value: object) -> bool:
            return any(each in keep for each in self._people.named_in(bodies.text(value, "a recipient")))

        request, document = call.request, {"body": call.body}
        if (source := self._sole_list(document)) is None:
            return request  # one recipient is left, and a form writes that as it would a lone value
        if bodies.is_json(request):
            return put(request, source.places[0], list(filter(is_kept, source.find(document))))
        return request.with_content(
            bodies.without_form_field(request.content(), source.in_body[0], unless=is_kept)
        )
