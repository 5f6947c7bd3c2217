"""Calendar periods and quiet hours, in zones whose clocks change."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from gateway.clock import DAY, HOUR, MINUTE, NEVER, from_datetime, to_datetime
from gateway.config.model import Calendar, QuietHours

_ONE_DAY = timedelta(days=1)
_LONGEST_WEEKLY = 15 * DAY  # a change of the clocks may take away one week's opening
_LONGEST_BY_DATES = 2 * 366 * DAY

Zones = tuple[ZoneInfo, ...]


def period(calendar: Calendar, moment: int) -> tuple[int, int]:
    """The start and end of the period that holds `moment`."""
    local = to_datetime(moment).astimezone(calendar.zone)
    if calendar.every == "hour":
        wall = from_datetime(local.replace(tzinfo=None))
        start = moment - (wall - calendar.at.minute * MINUTE) % HOUR
        return start, start + HOUR

    first, following = _period_days(calendar, local.date())
    while moment < _moment(first, calendar.at, calendar.zone):
        first, following = _period_days(calendar, first - _ONE_DAY)
    return _moment(first, calendar.at, calendar.zone), _moment(following, calendar.at, calendar.zone)


def _period_days(calendar: Calendar, day: date) -> tuple[date, date]:
    if calendar.every == "week":
        monday = day - day.weekday() * _ONE_DAY
        return monday, monday + 7 * _ONE_DAY
    if calendar.every == "month":
        first = day.replace(day=1)
        return first, (first + 31 * _ONE_DAY).replace(day=1)
    return day, day + _ONE_DAY


def _moment(day: date, at: time, zone: ZoneInfo) -> int:
    """A time that the clocks skip comes an hour later; one that they repeat is its first occurrence."""
    return from_datetime(datetime.combine(day, at, zone))


def zones_for(rule: QuietHours, address: str) -> Zones:
    return (rule.recipients_zone and zones_of(address)) or (rule.zone,)


def quiet_until(quiet: Sequence[tuple[QuietHours, Zones]], moment: int) -> int:
    """The first moment, from `moment` on, that is outside the quiet hours of each rule in each of its zones."""
    candidate, horizon = moment, moment + _LONGEST_WEEKLY
    while candidate < horizon:
        latest = max(_end_of_quiet(rule, zone, candidate) for rule, zones in quiet for zone in zones)
        if latest == candidate:
            return candidate
        if candidate == moment:  # each date may take away a week's one opening
            dates = sum(len(rule.yearly) + len(rule.once) for rule, _ in quiet)
            horizon += min(dates * 7 * DAY, _LONGEST_BY_DATES)
        candidate = latest
    return NEVER  # the rules, or a number's zones, leave no moment between them


def _end_of_quiet(rule: QuietHours, zone: ZoneInfo, moment: int) -> int:
    today = to_datetime(moment).astimezone(zone).date()
    for day in (today - _ONE_DAY, today):
        if not rule.starts_on(day):
            continue
        end = _moment(day + _ONE_DAY * (rule.end <= rule.start), rule.end, zone)
        if _moment(day, rule.start, zone) <= moment < end:
            return end
    return moment


@lru_cache(maxsize=32_768)
def zones_of(address: str) -> tuple[ZoneInfo, ...]:
    """Where a phone number may be. Empty for any other address."""
    if not address.startswith("+"):
        return ()
    import phonenumbers
    from phonenumbers.timezone import UNKNOWN_TIMEZONE, time_zones_for_number

    try:
        names = time_zones_for_number(phonenumbers.parse(address))
    except phonenumbers.NumberParseException:
        return ()
    return tuple(ZoneInfo(name) for name in names if name != UNKNOWN_TIMEZONE)
