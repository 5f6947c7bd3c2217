"""Finding a send in `GET /api/v2/messages`."""

from typing import Any
from urllib.parse import quote, urlencode

from gateway.addresses import normalise
from gateway.clock import rfc3339
from gateway.providers import bodies
from gateway.providers.bodies import lenient_text
from gateway.providers.call import Call
from gateway.providers.lookups import Listed, MessageList, Page, Sought, is_listed_as, status_word
from gateway.providers.moments import moment
from gateway.wire import Headers, Request, Response

_SEND = "/send-message"
_PAGE = 100


class SendblueList(MessageList):
    def sought(self, call: Call) -> Sought | None:
        if not call.request.path.rstrip("/").endswith(_SEND):
            return None
        body, (recipient,) = call.body, call.recipients
        text, media = lenient_text(body, "content"), lenient_text(body, "media_url")
        if not (text or media):
            return None
        return Sought(
            recipient=recipient,
            line=call.line,
            text=text,
            media=media,
            whole=bodies.canonical(body | {"number": None, "status_callback": None}),
            can_be_absent=is_listed_as(lenient_text(body, "number"), recipient),
        )

    def request(self, call: Call, headers: Headers, since: int, start: str) -> Request:
        query = {
            "number": call.recipients[0],
            "is_outbound": "true",
            "created_at_gte": rfc3339(since),
            # Oldest first, so that a message that arrives between two pages moves no other.
            "order_by": "createdAt",
            "order_direction": "asc",
            "limit": _PAGE,
            "offset": start or 0,
        }
        return Request("GET", _path(call), urlencode(query), headers, b"")

    def page(self, response: Response) -> Page | None:
        match response.json():
            case {"data": list(rows), "pagination": {"hasMore": bool(has_more)} as paging}:
                offset = paging.get("offset")
                if all(lenient_text(row, "message_handle") for row in rows):
                    following = (offset if isinstance(offset, int) else 0) + len(rows)
                    outbound = [self._row(row) for row in rows if row.get("is_outbound") is not False]
                    return Page(outbound, str(following) if has_more else None)
        return None

    def view(self, call: Call, headers: Headers, provider_id: str) -> Request:
        return Request("GET", f"{_path(call)}/{quote(provider_id, safe='')}", "", headers, b"")

    def viewed(self, response: Response) -> Listed | None:
        match response.json():
            case {"data": {"message_handle": str()} as row}:
                return self._row(row)
        return None

    def _row(self, row: dict[str, Any]) -> Listed:
        number, group = lenient_text(row, "to_number") or lenient_text(row, "number"), row.get("group_id")
        line = lenient_text(row, "from_number") or lenient_text(row, "sendblue_number")
        status = status_word(lenient_text(row, "status"))
        return Listed(
            id=lenient_text(row, "message_handle"),
            recipient=f"group:{group}" if group else normalise(number, self.region),
            lines=(normalise(line, self.region),) if line else (),
            texts=[lenient_text(row, "content")],
            media=lenient_text(row, "media_url"),
            created=moment(lenient_text(row, "date_sent")),
            status=status,
            may_be_refusal=status.upper() in ("ERROR", "DECLINED"),
        )


def _path(call: Call) -> str:
    return call.request.path.rstrip("/").removesuffix(_SEND) + "/v2/messages"
