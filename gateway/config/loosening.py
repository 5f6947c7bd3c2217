"""The ways in which an override could let through more than the plan's own policy."""

from collections.abc import Iterator
from math import ceil

from gateway.clock import DAY, HOUR
from gateway.config.model import (
    Calendar,
    Condition,
    FollowUp,
    Maximum,
    Multiple,
    Policy,
    Quota,
    Ramp,
    Rate,
    condition_on,
)
from gateway.config.units import format_duration

_Counted = Rate | Quota | FollowUp
# For each thing that a plan counts, what may be counted instead and never comes to less.
_NO_FEWER = {"requests": ("messages", "attempts", "segments"), "contacts": ("messages",)}
_PERIODS = {"hour": HOUR, "day": DAY, "week": 7 * DAY, "month": 30 * DAY}


def loosenings(plan: Policy, own: Policy, subscribers: int | str | None) -> Iterator[str]:
    if plan.shadow or not plan.enabled:
        return
    if not own.enabled:
        yield "it is disabled"
    elif own.shadow:
        yield "it is in shadow mode"
    if isinstance(plan.rule, _Counted) and isinstance(own.rule, _Counted):
        yield from _looser_counts(plan.rule, own.rule, subscribers)
    if extra := [field for field in own.per if field not in plan.per]:
        yield f"it counts each {' and '.join(extra)} apart"
    if any(not _covers(condition, plan.match) for condition in own.match):
        yield "it matches less traffic"
    for span in ("conversation_within", "replied_within"):
        if getattr(own.unless, span, 0) > getattr(plan.unless, span, 0):
            yield f"`{span}` exempts more"


def _looser_counts(plan: _Counted, own: _Counted, subscribers: int | str | None) -> Iterator[str]:
    allowed, wanted = _amount(plan.max, subscribers), _amount(own.max, subscribers)
    if isinstance(plan.max, Multiple) != isinstance(own.max, Multiple) and not isinstance(subscribers, int):
        yield "only one `max` follows the number of subscribers"
    elif wanted > allowed:
        yield f"`max` is above {f'{plan.max.times:g} times' if isinstance(plan.max, Multiple) else allowed}"
    if _unit(own) not in (_unit(plan), *_NO_FEWER.get(_unit(plan), ())):
        yield f"it counts {_unit(own)}, not {_unit(plan)}"
    if isinstance(plan, FollowUp) and isinstance(own, FollowUp) and own.min_gap < plan.min_gap:
        yield f"`min_gap` is under {format_duration(plan.min_gap)}"
    if isinstance(plan, FollowUp) or isinstance(own, FollowUp):
        return
    old, new = _length(plan.window), _length(own.window)
    # A shorter window is safe if `max` shrinks with it: 5 each half second never exceeds 10 a second.
    if new < old and wanted * ceil(old / new) > allowed:
        yield f"its window is shorter than {format_duration(old)}"
    elif isinstance(own.window, Calendar) and own.window != plan.window:
        yield "its count starts again at another time"


def _unit(rule: _Counted) -> str:
    if isinstance(rule, Quota):
        return rule.count
    return "attempts" if isinstance(rule, Rate) else "unanswered messages"


def _covers(condition: Condition, match: tuple[Condition, ...]) -> bool:
    """Whether all that `match` lets through also meets `condition`."""
    other = condition_on(condition.field, match)
    if other is None:
        return condition.field == "operation" and condition.allows("send")
    if other.negated:
        return condition.negated and condition.values <= other.values
    return all(condition.allows(value) for value in other.values)


def _amount(maximum: Maximum, subscribers: int | str | None) -> float:
    if isinstance(maximum, Multiple):
        return maximum.times * (subscribers if isinstance(subscribers, int) else 1)
    return maximum.end if isinstance(maximum, Ramp) else maximum


def _length(window: int | Calendar) -> int:
    return _PERIODS[window.every] if isinstance(window, Calendar) else window
