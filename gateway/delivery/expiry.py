"""A request's own times, which go stale while the gateway holds it: its schedule and its expiry."""

from gateway.clock import NEVER, SECOND
from gateway.providers.base import Adapter
from gateway.providers.call import Call

_NOTICEABLE = SECOND  # a shorter delay changes nothing
_TRANSIT = 2 * SECOND  # a schedule that is closer may have passed by the time the provider reads it


def expires_at(call: Call, asked_at: int, *lifetimes: int) -> int:
    """No attempt starts after this. The request's own expiry runs from its schedule; a lifetime of 0 is none."""
    ends = (
        NEVER if call.lifetime is None else max(asked_at, call.send_at or 0) + max(call.lifetime, _NOTICEABLE)
    )
    for lifetime in filter(None, lifetimes):
        ends = min(ends, asked_at + lifetime)
    return ends


def is_too_late_to_schedule(call: Call, asked_at: int, now: int) -> bool:
    """The provider would have taken the schedule when it was asked for, and no longer would."""
    return bool(
        call.send_at and asked_at + call.notice <= call.send_at and now < call.send_at < now + call.notice
    )


def brought_up_to_date(adapter: Adapter, call: Call, asked_at: int, now: int) -> Call:
    if now - asked_at < _NOTICEABLE or (call.send_at or 0) > now + _TRANSIT:
        return call
    left = expires_at(call, asked_at) - now
    if call.send_at:
        call = adapter.read(adapter.without_schedule(call))
    if call.lifetime is not None and left < call.lifetime:
        call = adapter.read(adapter.with_lifetime(call, max(left, 0)))
    return call
