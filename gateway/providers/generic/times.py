"""A described request's own times: when it is to go, and how long it is worth delivering."""

import math
from collections.abc import Mapping
from typing import Any

from gateway.clock import DAY, SECOND, rfc3339
from gateway.providers import bodies
from gateway.providers.call import Call
from gateway.providers.generic.edits import put
from gateway.providers.generic.expressions import IN_REQUEST, Document, Expression, several
from gateway.providers.moments import from_unix, moment, span_ahead
from gateway.wire import Request

_LONGEST_LIFETIME = 3650 * DAY


def written_moment(written: str) -> int | None:
    """A date, or a Unix time. One in milliseconds, read as seconds, would be centuries away."""
    if not written.replace(".", "", 1).isdecimal():
        return moment(written) if written else None
    return from_unix(written) or from_unix(float(written) / SECOND) or None


class Times:
    def __init__(self, described: Mapping[str, Any]) -> None:
        self.send_at = Expression(described.get("send_at", ""), "send_at", IN_REQUEST)
        self.companions = several(described.get("send_at_with", []), "send_at_with", IN_REQUEST)
        self._notice: int = described.get("notice", 0)
        self._takes_words: bool = described.get("send_at_in_words", False)
        self.lifetime = Expression(described.get("lifetime", ""), "lifetime", IN_REQUEST)
        self._unit: int = described.get("lifetime_unit", SECOND)
        for key, needed in (
            ("send_at_with", "send_at"),
            ("send_at_in_words", "send_at"),
            ("notice", "send_at"),
            ("lifetime_unit", "lifetime"),
        ):
            if key in described and needed not in described:
                raise ValueError(f"`{key}` needs `{needed}`")
        for each in (*self.companions, *[self.send_at] * self._takes_words):
            each.require_places()

    def read(self, call: Call, document: Document) -> None:
        """What cannot be read is left to the provider: the send counts now, and does not expire."""
        call.send_at = written_moment(written := self.send_at.text(document).strip())
        call.send_in = span_ahead(written) if self._takes_words else 0
        call.notice = self._notice if call.send_at else 0
        try:
            lifetime = float(self.lifetime.text(document)) * self._unit
        except ValueError:
            return
        if 0 <= lifetime <= _LONGEST_LIFETIME:
            call.lifetime = round(lifetime)

    def with_schedule(self, request: Request, document: Document, send_at: int) -> Request:
        for place in self.send_at.filled(document):
            request = put(request, place, rfc3339(send_at))
        return request

    def without_schedule(self, request: Request, document: Document) -> Request:
        if places := self.send_at.filled(document):
            for place in (*places, *(place for each in self.companions for place in each.filled(document))):
                request = put(request, place, bodies.REMOVE)
        return request

    def with_lifetime(self, request: Request, document: Document, left: int) -> Request:
        # Rounded up, since 0 often means "the default".
        units = max(1, math.ceil(left / self._unit))
        value = str(units) if isinstance(self.lifetime.find(document), str) else units
        for place in self.lifetime.filled(document):
            request = put(request, place, value)
        return request
