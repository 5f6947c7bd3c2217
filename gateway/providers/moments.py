"""Dates as providers and their clients write them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from gateway.clock import DAY, HOUR, MINUTE, NEVER, SECOND, from_datetime

_LONGEST = 160
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours ahead of UTC. IST is left out: it is India's, Ireland's and Israel's. CST and PST are taken as American.
_ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "hst", -9: "akst hdt", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt cot pet",
        -4: "edt", -3.5: "nst", -3: "adt art brt", -2.5: "ndt", 0: "z ut utc gmt wet", 1: "bst cet met wat west",
        2: "cat cest eet mest sast", 3: "eat eest idt msk trt", 5: "pkt", 5.75: "npt", 7: "ict wib",
        8: "awst hkt myt pht sgt wita", 9: "jst kst wit", 9.5: "acst", 10: "aest chst", 10.5: "acdt", 11: "aedt",
        12: "nzst", 13: "nzdt",
    }.items()
    for name in names.split()
}  # fmt: skip

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>[a-z]{3})[a-z]*\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = (
    r"(?:(?:,? (?:at )?|t)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?)?(?P<zone>.*?)"
)
_LOOSE = [
    re.compile(_WEEKDAY + layout, re.ASCII)
    for layout in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
        rf"{_MONTH} {_DAY},? {_YEAR}{_TIME}",
        rf"{_DAY}[ -]{_MONTH},?[ -]{_YEAR}{_TIME}",
        rf"{_MONTH} {_DAY}{_TIME} {_YEAR}",  # Java's Date, C's asctime
        rf"(?P<either>\d\d?)[-/.](?P<other>\d\d?)[-/.]{_YEAR}{_TIME}",
    )
]
# An offset settles it, whatever stands beside it: PHP's `AEST+1000` and `+03+0300`, Go's `-0700 PDT m=+0.1`,
# JavaScript's `GMT-0700 (PDT)`, Java's `-07:00[America/Los_Angeles]`.
_OFFSET = re.compile(
    r"(?:[a-z]+ ?)?(?:[-+][\d:]{2,5} ?(?=[-+]))?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
    r"(?:[ (\[].*)?",
    re.ASCII,
)
_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_SPAN = r"(an?|\d{1,4}(?:\.\d{1,3})?) ?(sec(?:ond)?|min(?:ute)?|hour|hr|day|week)s?"
_AHEAD = re.compile(rf"in {_SPAN}(?:,? (?:and )?{_SPAN})?|{_SPAN} from now", re.ASCII)


def moment(text: str) -> int | None:
    """ISO 8601, RFC 2822, or a date as a common language or a person prints it. Without a zone it is in UTC."""
    if len(text) > _LONGEST:
        return None
    try:
        found = from_datetime(_parse(" ".join(text.split())))
    except (ValueError, KeyError, OverflowError):
        return None
    return found if 0 <= found < NEVER else None


def span_ahead(text: str) -> int:
    """Of `in 1 hour` or `2 days from now`. 0 for other words: `tomorrow at 9` needs a time zone."""
    if len(text) > _LONGEST or not _AHEAD.fullmatch(text := " ".join(text.lower().split())):
        return 0
    spans = re.findall(_SPAN, text)
    return round(sum((1 if count[0] == "a" else float(count)) * _UNITS[unit[0]] for count, unit in spans))


def from_unix(seconds: object) -> int | None:
    try:
        found = round(float(str(seconds)) * SECOND)
    except (ValueError, OverflowError):
        return None
    return found if 0 <= found < NEVER else None


def scheduled(text: str) -> int | None:
    """When a send is to go out. None is now, and stands for a time that only the provider may be able to read."""
    return moment(text) if text else None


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

    if "either" in parts:
        month, day = sorted((number("either"), number("other")))
        if month != day <= 12:
            raise ValueError("either number could be the month")
    else:
        month = number("month") if parts["month"].isdigit() else _MONTHS.index(parts["month"]) + 1
        day = number("day")
    hour = number("hour") % 12 + 12 * (parts["half"] == "p") if parts["half"] else number("hour")
    zone = _zone(parts["zone"].strip())
    return datetime(number("year"), month, day, hour, number("minute"), number("second"), tzinfo=zone)


def _zone(written: str) -> tzinfo:
    if not written:
        return UTC
    if offset := _OFFSET.fullmatch(written):
        span = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(-span if offset["sign"] == "-" else span)
    name = written.removesuffix("[utc]").strip("[]() ") or "utc"
    if name in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[name]))
    return ZoneInfo(_places()[name])


@cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}
