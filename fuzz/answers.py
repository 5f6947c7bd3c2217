"""Any answer is judged: an error here would leave a send's outcome unrecorded."""

from contextlib import suppress

import msgspec
from msgspec.structs import replace

from fuzz.messages import ADAPTERS, EXAMPLES, WORDS, examples, mutate, on_every_route, parse
from gateway.wire import Response, Unreadable
from tests.providers.samples import form_request, request

__all__ = ["WORDS", "check", "mutate", "seeds"]


def seeds():
    return [
        *examples(),
        *on_every_route(),
        b"3 POST / xml\n<TwilioResponse><Message><Sid>SM1</Sid></Message>",
    ]


def check(data):
    if not (parsed := parse(data)):
        return
    adapter, given = parsed
    example = EXAMPLES[ADAPTERS.index(adapter)]
    asked = (form_request if example.is_form else request)(example.path, example.body)
    calls = [adapter.read(asked)]
    with suppress(Unreadable):
        calls.append(adapter.read(replace(asked, method=given.method, path=given.path)))
    for call in calls:
        for status in (200, 400, 429):
            msgspec.msgpack.encode(adapter.judge(call, Response(status, given.headers, given.body)))
