"""Reading one cell. What is in doubt raises ValueError, whose text never holds a whole address."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

from gateway.addresses import normalise, phone_number
from gateway.clock import MINUTE, SECOND, from_datetime, to_datetime
from gateway.providers.moments import moment

T = TypeVar("T")

_SCIENTIFIC = re.compile(r"[-+]?\d(?:[.,]\d+e[-+]?|e\+)\d{1,3}", re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([-+\d].*)|(\+?\d{10,})[.,]0+""")
_EMAIL = re.compile(r"[^\s@,;:<>]+@[^\s@,;:<>]+\.[^\s@,;:<>]+")
_WHOLE = re.compile(r"(-?[0-9]{1,9})(?:[.,]0+)?")
_SHORT_CODE = re.compile(r"[0-9]{5,6}")

_UNIX_TIME = re.compile(r"([0-9]{10})(?:\.[0-9]+)?|([0-9]{13})")
_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)(.*)")
_HAS_ZONE = re.compile(r"(?::\d\d|t\d{4}).*[-+]\d|\d ?z$|ut|gmt|[ecmp][sd]t", re.IGNORECASE)
_CLOCKS_DIFFER_BY = 5 * MINUTE

_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)


def read(row: Mapping[str, str], column: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(row[column])
    except ValueError as error:
        raise ValueError(f"{column}: {error}") from None


def identifier(text: str) -> str:
    """An address or id, less what keeps a spreadsheet from taking it for a number."""
    if _SCIENTIFIC.fullmatch(text):
        raise ValueError(
            f"a spreadsheet has rounded it to {text}; export it again, with the column formatted as text"
        )
    if "\ufffd" in text:
        raise ValueError("it is not UTF-8; name the file's encoding, such as --encoding cp1252")
    found = _KEPT_AS_TEXT.fullmatch(text)
    return "".join(found.groups("")) if found else text


def contact(text: str, region: str) -> str:
    address = normalise(identifier(text), region)
    if _EMAIL.fullmatch(address) or phone_number(address, region):
        return address
    raise ValueError(f"it is neither an email nor a whole phone number (region {region})")


def line(text: str, region: str) -> str:
    return text if _SHORT_CODE.fullmatch(text) else contact(text, region)


def whole_number(text: str) -> str:
    if not (found := _WHOLE.fullmatch(text.replace("\N{MINUS SIGN}", "-"))):
        raise ValueError("it must be a whole number, such as 14 or -2")
    return found[1]


def flag(text: str) -> bool:
    if (value := _FLAGS.get(text.lower())) is None:
        raise ValueError("it must be true or false, yes or no, or 1 or 0")
    return value


@dataclass(frozen=True)
class Dates:
    """How one file's dates are written."""

    now: int
    order: Literal["day-first", "month-first"] | None = None
    zone: ZoneInfo = ZoneInfo("UTC")  # of those that name none

    def read(self, text: str) -> int:
        if unix := _UNIX_TIME.fullmatch(text):
            at = int(unix[2] or int(unix[1]) * SECOND)
        elif (written := moment(self._year_first(text))) is None:
            raise ValueError("it is not a date; write it like 2030-01-31T09:00:00Z")
        elif _HAS_ZONE.search(text):
            at = written
        else:
            at = from_datetime(to_datetime(written).replace(tzinfo=self.zone))
        if at > self.now + _CLOCKS_DIFFER_BY:
            raise ValueError("it is in the future; if the file has local times, give --zone")
        return at

    def _year_first(self, text: str) -> str:
        if not (found := _YEAR_LAST.fullmatch(text)):
            return text
        first, second, year = map(int, found.groups()[:3])
        is_plain = year > 99 and (first == second or max(first, second) > 12)
        if not self.order and not is_plain:
            raise ValueError(
                f"{text[: found.end(3)]} can be read two ways; give --dates day-first or --dates month-first"
            )
        is_day_first = self.order == "day-first" if self.order else first > 12
        day, month = (first, second) if is_day_first else (second, first)
        return f"{year if year > 99 else 2000 + year}-{month:02}-{day:02}{found[4]}"
