"""Finding a transactional send in `GET /v1/customers/{id}/messages`.

A row has no text, so an email is known by its subject, and a template by its id. Nor does a send that was accepted
have to appear: it may be waiting, or filed under a merged profile. So the list never proves one absent.
"""

import re
from typing import Any
from urllib.parse import quote, urlencode

from gateway.addresses import normalise
from gateway.clock import SECOND
from gateway.providers import bodies
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.customerio.fields import folded
from gateway.providers.lookups import Listed, MessageList, Page, Sought
from gateway.providers.moments import from_unix
from gateway.wire import Headers, Request, Response

_SEND = re.compile(r"/send/(?:email|sms)/?$")
_IDENTIFIERS = ("id", "cio_id", "email", "phone")
_PAGE = 100


class CustomerIoList(MessageList):
    proves_absence = False

    def sought(self, call: Call) -> Sought | None:
        if not (_SEND.search(call.request.path) and _identifier(call)) or len(call.recipients) != 1:
            return None
        subject = lenient_text(folded(call.body), "subject")
        text = subject if subject and "{" not in subject else _template(call.campaign)
        if not text or ":" in call.recipients[0]:  # only the profile holds the address
            return None
        whole = bodies.canonical(call.body)
        return Sought(recipient=call.recipients[0], text=text, whole=whole, can_be_absent=False)

    def request(self, call: Call, headers: Headers, since: int, start: str) -> Request:
        kind, value = _identifier(call)
        path = f"{_SEND.sub('', call.request.path)}/customers/{quote(value, safe='')}/messages"
        query = {"id_type": kind, "start_ts": since // SECOND, "limit": _PAGE}
        return Request("GET", path, urlencode(query | {"start": start} if start else query), headers, b"")

    def page(self, response: Response) -> Page | None:
        match document := response.json():
            case {"messages": list(rows)} if all(lenient_text(row, "id") for row in rows):
                return Page(list(map(self._row, rows)), lenient_text(document, "next") or None)
        return None

    def view(self, call: Call, headers: Headers, provider_id: str) -> Request:
        path = f"{_SEND.sub('', call.request.path)}/messages/{quote(provider_id, safe='')}"
        return Request("GET", path, "", headers, b"")

    def viewed(self, response: Response) -> Listed | None:
        match response.json():
            case {"message": {"id": str()} as row}:
                return self._row(row)
        return None

    def _row(self, row: dict[str, Any]) -> Listed:
        return Listed(
            id=lenient_text(row, "id"),
            recipient=normalise(lenient_text(row, "recipient"), self.region),
            texts=[lenient_text(row, "subject"), _template(lenient_text(row, "transactional_message_id"))],
            created=from_unix(row.get("created")),
        )


def _identifier(call: Call) -> tuple[str, ...]:
    given = folded(call.body).get("identifiers")
    return next(((kind, value) for kind in _IDENTIFIERS if (value := lenient_text(given, kind))), ())


def _template(template_id: str) -> str:
    return template_id and f"template {template_id}"
