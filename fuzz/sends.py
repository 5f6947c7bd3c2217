"""A request is read or refused. One that was read can be stored, edited, read again and answered."""

from fuzz.messages import WORDS, examples, mutate, on_every_route, parse
from gateway.clock import SECOND
from gateway.providers.base import KEPT_OPERATIONS, Unsent
from gateway.wire import Unreadable
from tests.providers.samples import KEY, LINE, NOW

__all__ = ["WORDS", "check", "mutate", "seeds"]


def seeds():
    return [*examples(), *on_every_route()]


def check(data):
    if not (parsed := parse(data)):
        return
    adapter, request = parsed
    try:
        call = adapter.read(request)
    except Unreadable as refusal:
        adapter.error(refusal.status, refusal.reason, None)
        return
    assert call.operation in adapter.operations
    assert len(set(call.recipients)) == len(call.recipients)
    texts = (call.account, call.channel, call.line, call.campaign, call.key, call.audience, call.reference)
    "".join([*texts, call.known_as, *call.recipients, *call.fields.values(), *call.buckets]).encode()
    assert all(0 <= (each or 0) < 2**63 for each in (call.send_at, call.lifetime, call.weight, call.copies))
    adapter.refusal(call, 429, "over the cap", 1, "cap")

    assert adapter.read(adapter.with_key(call, KEY)).recipients == call.recipients
    if call.takes_line and not call.line:
        assert adapter.read(adapter.with_line(call, LINE)).line == LINE
    if call.reference:
        adapter.read(adapter.with_reference(call, KEY))
        adapter.viewed(call, Unsent(call.reference, "deferred", NOW, call.recipients, call.line))
    if call.operation not in KEPT_OPERATIONS:
        return
    adapter.accepted(call, adapter.public_id(call, KEY), NOW)
    if call.trimmable and len(call.recipients) > 1:
        first = list(call.recipients[:1])
        assert list(adapter.read(adapter.with_recipients(call, first, keep_key=False)).recipients) == first
    if call.send_at:
        assert adapter.read(adapter.without_schedule(call)).recipients == call.recipients
    if call.lifetime:
        assert adapter.read(adapter.with_lifetime(call, SECOND)).recipients == call.recipients
