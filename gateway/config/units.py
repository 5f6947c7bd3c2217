"""Durations and sizes, from text and back. A ValueError says what to write, and does not quote the text."""

import re
from decimal import Decimal

from gateway.clock import DAY, HOUR, MINUTE, SECOND

MAX_DURATION = 3650 * DAY

_SPANS = (
    ("d", "day", DAY),
    ("h", "hour", HOUR),
    ("m", "minute", MINUTE),
    ("s", "second", SECOND),
    ("ms", "millisecond", 1),
)
_SPAN_OF = {
    **{spelling: span for short, word, span in _SPANS for spelling in (short, word, word + "s")},
    **dict.fromkeys(("msec", "msecs"), 1),
    **dict.fromkeys(("sec", "secs"), SECOND),
    **dict.fromkeys(("min", "mins"), MINUTE),
    **dict.fromkeys(("hr", "hrs"), HOUR),
    **dict.fromkeys(("w", "week", "weeks"), 7 * DAY),
}
_SIZES = {"GiB": 2**30, "GB": 10**9, "MiB": 2**20, "MB": 10**6, "KiB": 2**10, "kB": 10**3, "B": 1}
_SIZE_OF = {unit.lower().removesuffix("b"): size for unit, size in _SIZES.items()}

_AMOUNT = r"([1-9][0-9]{0,2}(?:,[0-9]{3}){1,4}|[0-9]{1,15}(?:\.[0-9]{1,6})?)"
_PART = re.compile(rf"{_AMOUNT}\s*([A-Za-z]+)(?:,?\s*(?:and\s+)?)")
_SIZE = re.compile(rf"{_AMOUNT}\s*((?:[kmg]i?)?)(?:b|bytes?)?")


def parse_duration(text: str) -> int:
    """Milliseconds, from `500ms`, `1h30m`, `1.5 hours` or `2 days and 3 hours`."""
    text = text.strip()
    if text == "0":
        return 0
    if re.fullmatch(_AMOUNT, text):
        raise ValueError("needs a unit: ms, s, m, h or d")
    total, position = Decimal(0), 0
    while position == 0 or position < len(text):
        part = _PART.match(text, position)
        if part and part[2] == "M":
            raise ValueError("could be minutes or months; write `m` for minutes, or a number of days")
        if part and part[2].lower().removesuffix("s") in ("mo", "month", "y", "year"):
            raise ValueError("has no fixed length; write a number of days, such as 30d")
        if not part or part[2].lower() not in _SPAN_OF:
            raise ValueError("is not a duration; write one like 500ms, 90s, 1h30m, 30d or 15 minutes")
        total += Decimal(part[1].replace(",", "")) * _SPAN_OF[part[2].lower()]
        position = part.end()
    if total > MAX_DURATION:
        raise ValueError(f"is longer than the limit of {format_duration(MAX_DURATION)}")
    if total % 1:
        raise ValueError("is not a whole number of milliseconds")
    return int(total)


def format_duration(span: int) -> str:
    """`1h30m`."""
    return "".join(f"{amount}{short}" for amount, short, _ in _split(span)) or "0s"


def duration_in_words(span: int) -> str:
    """`1 hour 30 minutes`."""
    parts = (f"{amount:,} {word}{'s' * (amount != 1)}" for amount, _, word in _split(span))
    return " ".join(parts) or "0 seconds"


def _split(span: int) -> list[tuple[int, str, str]]:
    parts = []
    # People say "24 hours" and "48 hours", and "1 day" could be taken for a calendar day.
    for short, word, length in _SPANS[span <= 2 * DAY :]:
        amount, span = divmod(span, length)
        if amount:
            parts.append((amount, short, word))
    return parts


def parse_size(text: str) -> int:
    """Bytes, from `2048`, `500kB` (thousands) or `8MiB` (powers of two)."""
    size = _SIZE.fullmatch(text.strip().lower())
    if not size or ("." in size[1] and not size[2]):
        raise ValueError("is not a size; write one like 2048, 500kB or 8MiB")
    return int(Decimal(size[1].replace(",", "")) * _SIZE_OF[size[2]])
