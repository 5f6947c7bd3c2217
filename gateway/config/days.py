"""Days of the week and dates, from text and back. A ValueError completes a sentence that starts with the text."""

import re
from contextlib import suppress
from datetime import date

from gateway.config.problems import closest

DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
EVERY_DAY = frozenset(range(7))

_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun"}
_LEAP_YEAR = 2000


def parse_days(text: str) -> frozenset[int]:
    """From `sun`, `Sundays`, `sat, sun`, `mon-fri` or `weekends`. Monday is 0."""
    days: set[int] = set()
    for part in re.split(r",? and |,", text.lower()):
        span = _GROUPS.get(part.strip().removesuffix("s"), part)
        first, *rest = map(_day, re.split(r"[-\u2013]| to ", span, maxsplit=1))
        days.update((first + step) % 7 for step in range(((rest or [first])[0] - first) % 7 + 1))
    return frozenset(days)


def _day(text: str) -> int:
    text = text.strip().removesuffix(".")
    start = text[:2] + text[2:].removesuffix("s")
    for number, name in enumerate(DAYS):
        if len(start) > 1 and name.lower().startswith(start):
            return number
    hint = (
        f"did you mean `{day}`?"
        if (day := closest(text, DAYS))
        else "write one like sun, mon-fri or weekends"
    )
    raise ValueError(f"is not a day of the week; {hint}")


def parse_date(text: str) -> date | tuple[int, int]:
    """`2027-04-02` is once, and `12-25` is a month and a day of every year."""
    if parts := re.fullmatch(r"(?:([0-9]{4})-)?([0-9]{1,2})-([0-9]{1,2})", text.strip()):
        year, month, day = int(parts[1] or _LEAP_YEAR), int(parts[2]), int(parts[3])
        with suppress(ValueError):
            found = date(year, month, day)
            return found if parts[1] else (month, day)
        if month > 12 >= day:
            raise ValueError("is not a date; the month comes before the day, as in 12-25")
        raise ValueError("is not in the calendar")
    raise ValueError(
        "is not a date; write 12-25 for every year, or 2027-04-02 for once, and several as a list"
    )


def date_in_words(day: date | tuple[int, int]) -> str:
    """With the month's name, so that a day and a month that were swapped stand out."""
    if isinstance(day, date):
        return f"{day.day} {_MONTHS[day.month - 1]} {day.year}"
    return f"every {day[1]} {_MONTHS[day[0] - 1]}"
