"""Quiet hours that never end, and dates that are over."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, time, timedelta

from gateway.config.days import EVERY_DAY, date_in_words
from gateway.config.model import Policy, QuietHours

_DAY = 24 * 60 * 60
_WEEK = 7 * _DAY


def always_quiet(policies: Sequence[Policy]) -> list[str]:
    """The names of policies that between them leave some traffic no moment of the week. Empty if there are none."""
    quiet = [(each, each.rule) for each in policies if isinstance(each.rule, QuietHours) and not each.shadow]
    for narrowest, hours in quiet:
        together = {
            policy.name: rule
            for policy, rule in quiet
            if set(policy.match) <= set(narrowest.match)
            and (rule.zone, rule.recipients_zone) == (hours.zone, hours.recipients_zone)
        }
        if _fill_the_week(together.values()):
            return list(together)
    return []


def _fill_the_week(rules: Iterable[QuietHours]) -> bool:
    reached = 0
    for start, end in sorted(span for rule in rules for span in _spans(rule)):
        if start <= reached:
            reached = max(reached, end)
    return reached >= _WEEK


def _spans(rule: QuietHours) -> Iterator[tuple[int, int]]:
    """In seconds from Monday's start, for this week and the one before."""
    length = (_seconds(rule.end) - _seconds(rule.start)) % _DAY or _DAY
    for day in EVERY_DAY if rule.is_daily else rule.days:
        start = day * _DAY + _seconds(rule.start)
        yield from ((each, each + length) for each in (start - _WEEK, start))


def _seconds(at: time) -> int:
    return (at.hour * 60 + at.minute) * 60 + at.second


def past_dates(policies: Iterable[Policy], today: date) -> Iterator[str]:
    """Remarks and not warnings, or a file that passes `--strict` today would fail tomorrow."""
    over = today - timedelta(days=2)  # in every zone
    for policy in policies:
        if isinstance(rule := policy.rule, QuietHours) and (
            past := sorted(d for d in rule.once if d <= over)
        ):
            yield f"{policy.name} has dates that are past, and can be removed: {', '.join(map(date_in_words, past))}"
