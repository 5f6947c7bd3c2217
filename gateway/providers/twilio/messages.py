"""Creating a message: who it is for, when it goes, and what it takes from a line's throughput."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import orjson

from gateway.addresses import normalise
from gateway.clock import MINUTE, SECOND
from gateway.providers import bodies
from gateway.providers.bodies import flag, lenient_text, text, texts
from gateway.providers.call import Call
from gateway.providers.moments import scheduled
from gateway.providers.segments import LONGEST, segments, smart_encoded
from gateway.providers.twilio import forms
from gateway.providers.twilio.names import address, is_service
from gateway.wire import Unreadable

SCHEDULE = ("SendAt", "ScheduleType")

_COUNTED = frozenset({"To", "From", "MessagingServiceSid", "Body", "SendAt"})
_NOTICE = 5 * MINUTE


def read(call: Call, region: str) -> None:
    body = call.body = forms.fields(call.request, _COUNTED)
    read_parties(call, region)
    service = normalise(text(body.get("MessagingServiceSid"), "MessagingServiceSid"), region)
    call.line = call.line or service
    call.takes_line = not call.line
    call.campaign = lenient_text(body, "ContentSid")
    call.lifetime = seconds(lenient_text(body, "ValidityPeriod")) or None
    # Without its type and a service, a schedule is not one, and the message goes at once.
    if "SendAt" in body and body.get("ScheduleType") and (service or is_service(call.line)):
        call.send_at, call.notice = scheduled(text(body["SendAt"], "SendAt")), _NOTICE
    if call.channel == "sms":
        call.weight = _segments(body)


def read_parties(call: Call, region: str, to: str = "To") -> None:
    call.channel, recipient = address(bodies.required(call.body, to), region)
    if not recipient or "," in recipient:
        raise Unreadable(f"{to} must be one phone number or channel address")
    call.recipients = [recipient]
    _, call.line = address(text(call.body.get("From"), "From"), region)


def seconds(written: str) -> int | None:
    return int(written) * SECOND if written.isdecimal() and len(written) < 10 else None


def _segments(body: Mapping[str, Any]) -> int:
    if body.get("MediaUrl") or flag(body.get("SendAsMms")):
        return 1
    if body.get("ContentSid"):  # the template's own text cannot be seen, and is taken to fill one segment
        variables = _variables(lenient_text(body, "ContentVariables"))[:LONGEST]
        return 1 + (segments(variables) if variables else 0)
    messages = [each[:LONGEST] for each in texts(body.get("Body"), "Body")]
    if flag(body.get("SmartEncoded")):
        messages = list(map(smart_encoded, messages))
    return max(map(segments, messages), default=1)


def _variables(written: str) -> str:
    with suppress(orjson.JSONDecodeError):
        if isinstance(variables := orjson.loads(written), dict):
            return "".join(lenient_text(variables, name) for name in variables)
    return written
