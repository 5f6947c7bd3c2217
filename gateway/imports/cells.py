"""Reading one cell. What is in doubt raises ValueError, whose text never holds a whole address."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

from gateway.addresses import normalise, phone_number
from gateway.clock import MINUTE, SECOND, from_datetime, to_datetime
from gateway.providers.moments import moment
from gateway.providers.twilio import names as twilio

T = TypeVar("T")
Order = Literal["day-first", "month-first"]

# A column of lines, codes or flags has the same few values in every row.
_remembered = lru_cache(maxsize=256)

_SCIENTIFIC = re.compile(r"[-+]?\d(?:[.,]\d+e[-+]?|e\+)\d{1,3}", re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([-+\d].*)|(\+?\d{10,})[.,]0+""")
_EMAIL = re.compile(r"[^\s@,;:<>]+@[^\s@,;:<>]+\.[^\s@,;:<>]+")
_WHOLE = re.compile(r"(-?[0-9]{1,9})(?:[.,]0+)?")
_SHORT_CODE = re.compile(r"[0-9]{5,6}")
_SENDER_NAME = re.compile(r"(?=.*[a-z])[a-z0-9 &+_.-]{1,11}|mg[0-9a-f]{32}", re.IGNORECASE)

_UNIX_TIME = re.compile(r"([0-9]{10})(?:\.[0-9]+)?|([0-9]{13})")
_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)(.*)")
_HAS_ZONE = re.compile(r"(?::\d\d|t\d{4}).*[-+]\d|\d ?z$|ut|gmt|[ecmp][sd]t", re.IGNORECASE)
_HOLDS_DATE = re.compile(r"\d{4}|\d[/.-]\d+[/.-]\d")
_CLOCKS_DIFFER_BY = 5 * MINUTE

_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)
_STANDINGS = dict.fromkeys(("unsubscribed", "unsubscribe", "unsub", "optedout", "optout", "stop"), True)
_STANDINGS |= dict.fromkeys(("stopped", "revoked", "suppressed", "complained", "donotcontact", "dnc"), True)
_STANDINGS |= dict.fromkeys(("subscribed", "resubscribed", "optedin", "optin", "active", "start"), False)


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
    address = identifier(text)
    address = twilio.address(address, region)[1] if ":" in address else normalise(address, region)
    if ("@" in address and _EMAIL.fullmatch(address)) or phone_number(address, region):
        return address
    raise ValueError(f"it is neither an email nor a whole phone number (region {region})")


@_remembered
def line(text: str, region: str, *, may_be_name: bool = False) -> str:
    text = identifier(text)
    if _SHORT_CODE.fullmatch(text) or (may_be_name and _SENDER_NAME.fullmatch(text)):
        return text.lower()
    return contact(text, region)


@_remembered
def whole_number(text: str) -> str:
    if not (found := _WHOLE.fullmatch(word(text).replace("\N{MINUS SIGN}", "-"))):
        raise ValueError("it must be a whole number, such as 14 or -2")
    return found[1]


@_remembered
def word(text: str) -> str:
    """As it may have been typed: in capitals, in full-width letters, or with a full stop."""
    return unicodedata.normalize("NFKC", text).lower().rstrip(".!")


def flag(text: str) -> bool:
    if (value := _FLAGS.get(word(text))) is None:
        raise ValueError("it must be true or false, yes or no, or 1 or 0")
    return value


@_remembered
def is_outbound(direction: str) -> bool:
    way = re.split(r"[-_ ]", word(direction))[0]  # Twilio writes outbound-api
    if way in ("outbound", "outgoing", "out", "sent"):
        return True
    if way in ("inbound", "incoming", "in", "received"):
        return False
    raise ValueError("it must be inbound or outbound")


@_remembered
def standing(text: str) -> bool | None:
    """True for a word such as `unsubscribed`, False for one such as `subscribed`, None for any other."""
    return _STANDINGS.get(re.sub(r"[\s_-]+", "", word(text)))


def is_verdict(text: str) -> bool:
    return word(text) in _FLAGS or standing(text) is not None


def opted_out(text: str, dates: "Dates") -> bool | int:
    """Whether, or since when."""
    if (is_out := standing(text)) is not None and text.lower() != "active":  # the opt-out, or the contact?
        return is_out
    return dates.read(text) if _HOLDS_DATE.search(text) else flag(text)


def not_subscribed(text: str, dates: "Dates") -> bool:
    if (is_out := standing(text)) is not None:
        return is_out
    return not (dates.read(text) if _HOLDS_DATE.search(text) else flag(text))


def order_shown(text: str) -> Order | None:
    """Which of day and month comes first, if this date can be read only one way."""
    if not (found := _YEAR_LAST.fullmatch(text)):
        return None
    first, second, year = map(int, found.groups()[:3])
    if 1 <= first <= 12 < second <= 31:
        return "month-first"
    # With a short year, 26/01/13 may begin with its year.
    return "day-first" if 1 <= second <= 12 < first <= 31 and year > 99 else None


@dataclass(frozen=True)
class Dates:
    """How one file's dates are written."""

    now: int
    order: Order | None = None
    zone: ZoneInfo = ZoneInfo("UTC")  # of those that name none

    def read(self, text: str) -> int:
        if unix := _UNIX_TIME.fullmatch(text):
            at = int(unix[2] or int(unix[1]) * SECOND)
        elif (written := moment(self._year_first(text))) is None:
            raise ValueError("it is not a date; write it like 2030-01-31T09:00:00Z")
        elif self.zone.key == "UTC" or _HAS_ZONE.search(text):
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
        order = self.order or order_shown(text)
        if not order and not (year > 99 and (first == second or max(first, second) > 12)):
            raise ValueError(
                f"{text[: found.end(3)]} can be read two ways; give --dates day-first or --dates month-first"
            )
        day, month = (first, second) if order == "day-first" else (second, first)
        return f"{year if year > 99 else 2000 + year}-{month:02}-{day:02}{found[4]}"
