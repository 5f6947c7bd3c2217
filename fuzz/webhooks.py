"""A webhook is read or refused, and what it teaches can be stored."""

import json
from contextlib import suppress

import msgspec

from fuzz.messages import WORDS, examples, mutate, parse
from gateway.wire import Unreadable
from tests.providers.samples import APP, CONTACT, KEY, LINE, NOW

__all__ = ["WORDS", "check", "mutate", "seeds"]

_EVENTS = [
    (0, {"event.kind": "message.sms.unsubscribed", "event.app_id": APP, "event.subscription_id": KEY}),
    (
        1,
        {
            "number": CONTACT,
            "sendblue_number": LINE,
            "content": "STOP",
            "is_outbound": False,
            "status": "RECEIVED",
        },
    ),
    (2, {"event_id": "1", "object_type": "sms", "metric": "replied", "data": {"recipient": CONTACT}}),
    (2, {"object_type": "customer", "metric": "unsubscribed", "data": {"identifiers": {"id": "7"}}}),
    (4, {"type": "email.complained", "data": {"to": [CONTACT]}}),
    (5, {"events": [{"id": 1, "at": NOW, "from": CONTACT, "to": LINE}]}),
]


def seeds():
    yield from examples()
    yield b"3 POST / form\nMessageSid=SM1&AccountSid=AC1&From=%2B14155550123&To=%2B14155550100&Body=STOP"
    for index, event in _EVENTS:
        yield f"{index} POST / json\n{json.dumps(event)}".encode()


def check(data):
    if parsed := parse(data):
        adapter, request = parsed
        with suppress(Unreadable):
            msgspec.msgpack.encode(adapter.read_webhook(request))
