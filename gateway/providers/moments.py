"""Dates as providers and their clients write them."""

import re
from datetime import datetime, timedelta, timezone

from gateway.clock import NEVER, SECOND, from_datetime
from gateway.wire import Unreadable

_LONGEST = 120
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "ut": 0}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_DATES = (
    r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)",
    r"(?P<month>[a-z]{3})[a-z]*\.?\ (?P<day>\d\d?)(?:st|nd|rd|th)?,?\ (?P<year>\d{4})",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?\ (?P<month>[a-z]{3})[a-z]*\.?,?\ (?P<year>\d{4})",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?"
_TIME = r"""
    (?:(?:,?\ |t)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?\ ?(?P<half>[ap]m)?)?
    \ ?(?P<zone>[a-z]{1,3})?
    \ ?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?:\ ?\(.*\))?)?
"""
_LOOSE = [re.compile(_WEEKDAY + date + _TIME, re.VERBOSE | re.ASCII) for date in _DATES]


def moment(text: str) -> int | None:
    """ISO 8601, RFC 2822, or a date as JavaScript or a person prints it. Without a zone it is in UTC."""
    if len(text) > _LONGEST:
        return None
    try:
        found = from_datetime(_parse(" ".join(text.split())))
    except (ValueError, KeyError, OverflowError):
        return None
    return found if 0 <= found < NEVER else None


def from_unix(seconds: object) -> int | None:
    try:
        found = round(float(str(seconds)) * SECOND)
    except (ValueError, OverflowError):
        return None
    return found if 0 <= found < NEVER else None


def scheduled(text: str, name: str) -> int | None:
    """When a send is to go out; None for now. Guessing would charge it to the wrong window."""
    if not text:
        return None
    if (found := moment(text)) is None:
        raise Unreadable(f"{name} is not a date the gateway can read; write it like 2030-01-31T09:00:00Z")
    return found


def _parse(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        for pattern in _LOOSE:
            if match := pattern.fullmatch(text.lower()):
                return _assemble(match.groupdict(""))
        raise


def _assemble(parts: dict[str, str]) -> datetime:
    def number(name: str) -> int:
        return int(parts[name] or 0)

    month = number("month") if parts["month"].isdigit() else _MONTHS.index(parts["month"]) + 1
    hour = number("hour") % 12 + 12 * (parts["half"] == "pm") if parts["half"] else number("hour")
    if parts["sign"]:
        offset = int(parts["sign"] + "1") * timedelta(hours=number("hours"), minutes=number("minutes"))
    else:
        offset = timedelta(hours=_ZONES[parts["zone"] or "utc"])
    return datetime(
        number("year"),
        month,
        number("day"),
        hour,
        number("minute"),
        number("second"),
        tzinfo=timezone(offset),
    )
