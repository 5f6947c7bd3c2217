"""Whom a described request is for, and the same request for fewer of them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from gateway.providers import bodies, multipart
from gateway.providers.call import Call
from gateway.providers.generic import edits
from gateway.providers.generic.batch import Batch
from gateway.providers.generic.expressions import IN_REQUEST, Document, Expression, several
from gateway.providers.generic.people import People
from gateway.wire import Request, Unreadable

MAX_RECIPIENTS = 10_000

# Liquid, Handlebars and Jinja; `${...}`; Mailchimp's merge tags; Mailgun's variables.
_TEMPLATE = re.compile(r"\{\{|\{%|\$\{|\*\||%recipient[.%]")


class Recipients:
    def __init__(self, described: Mapping[str, Any], people: People, batch: Batch) -> None:
        self._people = people
        self._batch = batch
        self.sources = several(described.get("recipients", []), "recipients", IN_REQUEST)
        self.audience = Expression(described.get("audience", ""), "audience", IN_REQUEST)
        self.user = Expression(described.get("user", ""), "user", IN_REQUEST)

    def read(self, call: Call, document: Document) -> None:
        messages = self._batch.messages(document)
        written = [self._written(message) for message in messages]
        texts = [text for each in written for text in each]
        if (
            sum(max(1 + each.count(",") + each.count(";"), each.count("<")) for each in texts)
            > MAX_RECIPIENTS
        ):
            raise Unreadable(f"a request may name at most {MAX_RECIPIENTS} recipients")
        if any(audience := self.audience.each(document)):
            call.audience = bodies.canonical(audience)
        counts, call.trimmable = Counter[str](), bool(messages)
        for message, named in zip(messages, written, strict=True):
            templates = list(filter(_TEMPLATE.search, named))
            entries = [self._people.named_in(each) for each in named if not _TEMPLATE.search(each)]
            addresses = [address for entry in entries for address in entry]
            if templates or not addresses:
                if user := self.user.text(message).strip():
                    addresses.append(f"id:{user}")
                elif templates:
                    call.audience = call.audience or bodies.canonical(templates)
            counts.update(dict.fromkeys(addresses, 1))
            is_one_each = not templates and all(len(entry) == 1 for entry in entries)
            goes_alone = bool(self._batch) and len(entries) == 1
            call.trimmable &= is_one_each and (goes_alone or self._sole_list(message) is not None)
        call.recipients = list(counts)
        call.repeats = {address: count for address, count in counts.items() if count > 1}
        call.trimmable &= not call.audience

    def require(self, call: Call, document: Document) -> None:
        """A send to nobody may be one to somebody in a place that is not described, whose opt-out would be missed."""
        if call.recipients or call.audience:
            return
        if places := " or ".join(each.source for each in (*self.sources, self.user) if each):
            raise Unreadable(f"there is no recipient in {places}")
        call.audience = bodies.canonical(document["path"])

    def of(self, message: Document) -> list[str]:
        """In the order written, with any repeats."""
        return [address for each in self._written(message) for address in self._people.named_in(each)]

    def _written(self, message: Document) -> list[str]:
        return [
            bodies.text(value, f"each of {source.source}")
            for source in self.sources
            for value in source.each(message)
            if value is not False  # PHP's way to say "none"
        ]

    def _sole_list(self, message: Document) -> Expression | None:
        """Trimming `to` beside a `cc` could empty it, and would change who sees whom."""
        used = [source for source in self.sources if source.each(message)]
        if len(used) != 1 or not (used[0].stem[:1] == ["item"] if self._batch else used[0].in_body):
            return None
        by_element = used[0].by_element(message)
        is_flat = by_element and all(len(each) == 1 and each[0] is not False for each in by_element)
        return used[0] if is_flat else None

    def trimmed(self, call: Call, document: Document, keep: Collection[str]) -> Request:
        request, messages = call.request, self._batch.messages(document)

        def edit(index: int, source: str) -> str:
            is_wanted = any(address in keep for address in self.of(messages[index]))
            return self._trimmed_json(messages[index], keep, source) if is_wanted else ""

        if self._batch:
            return request.with_content(self._batch.edited(request.content().decode(), edit).encode())
        if (source := self._sole_list(document)) is None:
            return request  # one recipient is left, and a form writes that as it would a lone value
        name, is_kept = source.in_body[0], partial(self._is_kept, keep)
        if multipart.is_multipart(request):
            return request.with_content(multipart.without_field(request, name, unless=is_kept))
        if bodies.is_json(request):
            return request.with_content(edit(0, request.content().decode()).encode())
        return request.with_content(bodies.without_form_field(request.content(), name, unless=is_kept))

    def _trimmed_json(self, message: Document, keep: Collection[str], source: str) -> str:
        if (listed := self._sole_list(message)) is None:
            return source
        stays = [self._is_kept(keep, value) for (value,) in listed.by_element(message)]
        sift = partial(edits.sifted, edit=lambda index, element: element * stays[index])
        return edits.at(source, listed.stem[1:], sift)

    def _is_kept(self, keep: Collection[str], value: object) -> bool:
        return any(each in keep for each in self._people.named_in(bodies.text(value, "a recipient")))
