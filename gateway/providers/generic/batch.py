"""A request that holds several messages. Expressions see each in turn as `item`."""

from collections.abc import Callable
from typing import Any

from gateway.providers.generic import edits
from gateway.providers.generic.expressions import Document, Expression
from gateway.wire import Unreadable

MAX_ITEMS = 10_000


class Batch:
    def __init__(self, source: str) -> None:
        """Without a `source`, the request is its one message."""
        self.place = Expression(source, "batch", ("body",))
        self.is_body = source == "body"
        if source and not (self.is_body or self.place.in_body):
            raise ValueError("`batch` must be `body` or a plain place in it, such as body.messages")

    def __bool__(self) -> bool:
        return bool(self.place)

    def items(self, body: object) -> list[Any]:
        """A lone object is a batch of one."""
        found = self.place.find({"body": body})
        if isinstance(found, list) and len(found) > MAX_ITEMS:
            raise Unreadable(f"a batch may hold at most {MAX_ITEMS} messages")
        return found if isinstance(found, list) else [found] if isinstance(found, dict) else []

    def messages(self, document: Document) -> list[Document]:
        return [{**document, "item": item} for item in self.items(document["body"])] if self else [document]

    def shared(self, body: object) -> dict[str, Any]:
        """What all its items agree on: `item`, to an expression that has one value for the whole request."""
        first, *others = [each if isinstance(each, dict) else {} for each in self.items(body)] or [{}]
        return {
            name: value for name, value in first.items() if all(each.get(name) == value for each in others)
        }

    def edited(self, source: str, edit: Callable[[int, str], str]) -> str:
        """The body, with the text of each item edited. One that becomes empty is taken out."""

        def edit_all(items: str) -> str:
            return edits.sifted(items, edit) if items.lstrip().startswith("[") else edit(0, items)

        return edits.at(source, self.place.in_body, edit_all)
