"""Finding a send in an account's `Messages.json`.

It is filtered by `To` alone. The date filters go by when a message left Twilio, so they may hide one that is queued,
and a messaging service's message has no `From` at first.
"""

import re
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from gateway.addresses import normalise
from gateway.providers import bodies
from gateway.providers.bodies import flag, lenient_text
from gateway.providers.call import Call
from gateway.providers.lookups import Listed, MessageList, Page, Sought, is_listed_as, status_word
from gateway.providers.moments import moment
from gateway.providers.segments import smart_encoded
from gateway.providers.twilio.names import address
from gateway.wire import Headers, Request, Response

_SEND = re.compile(r"(.*/Accounts/[^/]+/Messages)(?:\.\w+)?/?")
_TRIAL_PREFIX = "Sent from your Twilio trial account - "
_PAGE = 1000


class TwilioList(MessageList):
    def sought(self, call: Call) -> Sought | None:
        if not _SEND.fullmatch(call.request.path) or call.channel not in ("sms", "whatsapp"):
            return None
        body, (recipient,) = call.body, call.recipients
        text, media = lenient_text(body, "Body"), body.get("MediaUrl") or []
        is_masked = lenient_text(body, "AddressRetention").lower() == "obfuscate"
        written = lenient_text(body, "To").removeprefix("whatsapp:")
        return Sought(
            recipient=_name(call.channel, recipient),
            line=call.line,
            text=smart_encoded(text) if text and not body.get("ContentSid") else None,
            media=str(len(media) if isinstance(media, list) else 1),
            shortens_links=flag(body.get("ShortenUrls")),
            whole=bodies.canonical(body | {"To": call.channel, "StatusCallback": None}),
            can_be_absent=is_listed_as(written, recipient) and not is_masked,
        )

    def request(self, call: Call, headers: Headers, since: int, start: str) -> Request:
        query = start or urlencode({"To": _name(call.channel, call.recipients[0]), "PageSize": _PAGE})
        return Request("GET", _SEND.sub(r"\1.json", call.request.path), query, headers, b"")

    def page(self, response: Response) -> Page | None:
        match response.json():
            case {"messages": list(rows), "next_page_uri": str() | None as following}:
                if all(lenient_text(row, "sid") for row in rows):
                    outbound = [self._row(row) for row in rows if row.get("direction") != "inbound"]
                    return Page(outbound, urlsplit(following).query if following else None)
        return None

    def view(self, call: Call, headers: Headers, provider_id: str) -> Request:
        messages = _SEND.sub(r"\1", call.request.path)
        return Request("GET", f"{messages}/{quote(provider_id, safe='')}.json", "", headers, b"")

    def viewed(self, response: Response) -> Listed | None:
        row = response.json()
        return self._row(row) if isinstance(row, dict) and lenient_text(row, "sid") else None

    def _row(self, row: dict[str, Any]) -> Listed:
        text = lenient_text(row, "body")
        _, sender = address(lenient_text(row, "from"), self.region)
        service = normalise(lenient_text(row, "messaging_service_sid"), self.region)
        return Listed(
            id=lenient_text(row, "sid"),
            recipient=_name(*address(lenient_text(row, "to"), self.region)),
            lines=(sender, service),
            # A service may have Smart Encoding on without the request saying so.
            texts=[smart_encoded(each) for each in (text, text.removeprefix(_TRIAL_PREFIX))],
            media=lenient_text(row, "num_media") or "0",
            created=moment(lenient_text(row, "date_created")),
            status=status_word(lenient_text(row, "status")),
        )


def _name(channel: str, number: str) -> str:
    return f"whatsapp:{number}" if channel == "whatsapp" else number
