"""What Twilio says of a person's consent: in its error codes, and in its Consent Management API."""

from collections.abc import Iterator
from contextlib import suppress

import orjson

from gateway.providers.bodies import lenient_text
from gateway.providers.facts import Consent
from gateway.providers.moments import moment
from gateway.providers.twilio import forms
from gateway.providers.twilio.names import address
from gateway.wire import Request

UNSUBSCRIBED = "21610"
OPT_OUT_CODES = frozenset({UNSUBSCRIBED, "63014"})  # the second: they blocked the sender in an app

_STATUSES = {"opt-out": True, "opt-in": False}


def items(request: Request) -> list[object]:
    found = []
    for item in forms.lists(request, ("Items",)).get("Items", ()):
        with suppress(orjson.JSONDecodeError):
            found.append(orjson.loads(item))
    return found


def recorded(asked: list[object], answer: object, region: str) -> Iterator[Consent]:
    """The items that Twilio took. Each succeeds or fails alone."""
    results = answer.get("items") if isinstance(answer, dict) else None
    taken = {
        lenient_text(result, "correlation_id")
        for result in (results if isinstance(results, list) else ())
        if lenient_text(result, "error_code") == "0"
    }
    for item in asked:
        opted_out = _STATUSES.get(lenient_text(item, "status"))
        channel, contact = address(lenient_text(item, "contact_id"), region)
        _, line = address(lenient_text(item, "sender_id"), region)
        if opted_out is not None and contact and lenient_text(item, "correlation_id") in taken:
            at = moment(lenient_text(item, "date_of_consent"))
            yield Consent(contact, opted_out, at, channel, (line,) if line else ())
