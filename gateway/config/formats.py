"""The meaning of each scalar `type` and `format` in schema.json.

A ValueError completes a sentence that starts with the value, and never quotes it.
"""

import re
from collections.abc import Callable, Iterator
from datetime import time
from ipaddress import IPv6Address
from typing import Any, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

import jmespath
from jmespath.exceptions import JMESPathError

from gateway.config.days import parse_date, parse_days
from gateway.config.model import Listen
from gateway.config.problems import closest, suggest
from gateway.config.units import parse_duration, parse_size
from gateway.providers.generic.expressions import Functions

RESERVED_PREFIX = "/_sendgate"
TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,_' \u00a0\u202f\u2019][0-9]{3})+")
_TIME = re.compile(r"([0-9]{1,2})(?:[:.]([0-5][0-9])(?::([0-5][0-9]))?)?\s*(?:([ap])\.?m\.?)?")
_LISTEN = re.compile(r"(?:(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]*):)?([0-9]{1,5})")


def integer(text: str) -> int:
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[^0-9]", "", text)
    if re.fullmatch(r"0[0-9]+", text):
        raise ValueError("could be decimal or octal; leave out the leading zero")
    whole = re.fullmatch(r"([+-]?[0-9]+)(\.00?)?", text)
    if not whole:
        raise ValueError("is not a whole number; write one like 6000")
    if len(whole[1]) > 12:
        raise ValueError("is too large; the limit is 12 digits")
    return int(whole[1])


def number(text: str) -> float:
    if not re.fullmatch(r"[+-]?([0-9]{1,9}(\.[0-9]*)?|\.[0-9]+)", text):
        raise ValueError("is not a number; write one like 9.5, with a point")
    return float(text)


def money(text: str) -> int:
    """In millionths."""
    found = re.fullmatch(r"([0-9]*|[1-9][0-9]{0,2}(?:[,_ ][0-9]{3})+)(?:\.([0-9]+))?", text)
    if not text or not found:
        raise ValueError("is not an amount; write one like 500 or 0.0083, with a point and no currency")
    whole, part = re.sub(r"[^0-9]", "", found[1]).lstrip("0"), (found[2] or "").rstrip("0")
    if len(part) > 6:
        raise ValueError("has more than six decimal places")
    if len(whole) > 9:
        raise ValueError("is too large; the limit is 999,999,999")
    return int(whole + part.ljust(6, "0"))


def boolean(text: str) -> bool:
    truth = {**TRUTHS, "1": True, "0": False}.get(text.lower())
    if truth is None:
        raise ValueError("is neither true nor false")
    return truth


def _subscribers(text: str) -> int | Literal["auto"]:
    if text.lower() == "auto":
        return "auto"
    if not text[:1].isdigit():
        raise ValueError("is neither a number nor `auto`")
    return _positive(integer)(text)


def _positive(parse: Callable[[str], int]) -> Callable[[str], int]:
    def parse_positive(text: str) -> int:
        if (amount := parse(text)) <= 0:
            raise ValueError("must be more than zero")
        return amount

    return parse_positive


def _percentage(text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,9})? ?%", text):
        raise ValueError("is not a percentage; write one like 20%")
    if (amount := float(text[:-1])) >= 100:
        raise ValueError("could never be exceeded; write less than 100%")
    return amount


def _time_of_day(text: str) -> time:
    if parts := _TIME.fullmatch(text.lower()):
        hour, minute, second = (int(part or 0) for part in parts.groups()[:3])
        if parts[4] and 1 <= hour <= 12:
            return time(hour % 12 + 12 * (parts[4] == "p"), minute, second)
        if not parts[4] and ":" in text and (hour, minute, second) <= (24, 0, 0):
            return time(hour % 24, minute, second)
    raise ValueError("is not a time of day; write one like 21:00 or 9pm")


def _zone(text: str) -> ZoneInfo:
    if text.upper() in ("EST", "MST"):
        raise ValueError("ignores daylight saving; name a place, such as America/New_York or America/Denver")
    try:
        return ZoneInfo(text)
    except (LookupError, ValueError, OSError):
        zones = {name.lower(): name for name in sorted(available_timezones())}
    folded = text.lower().replace(" ", "_")
    if folded in zones:
        return ZoneInfo(zones[folded])
    cities = {name.rpartition("/")[2]: name for name in reversed(zones.values()) if "/" in name}
    city = closest(folded.rpartition("/")[2], cities)
    hint = f"did you mean `{cities[city]}`?" if city else "write one like America/New_York or UTC"
    raise ValueError(f"is not a time zone; {hint}")


def country(text: str) -> str:
    region = text.upper()
    if region != "US":
        import phonenumbers  # slow to load

        if region not in phonenumbers.SUPPORTED_REGIONS:
            hint = "did you mean `GB`?" if region == "UK" else "write two letters, such as US or DE"
            raise ValueError(f"is not a country code; {hint}")
    return region


def _listen(text: str) -> Listen:
    parts = _LISTEN.fullmatch(text)
    if not parts or int(parts[2]) > 65535:
        raise ValueError('is not a host and port; write one like 127.0.0.1:8080 or "[::1]:8080"')
    host = "127.0.0.1" if parts[1] is None else parts[1].lower() or "0.0.0.0"
    if host.startswith("["):
        try:
            host = str(IPv6Address(host[1:-1]))
        except ValueError:
            raise ValueError("has no IPv6 address between its brackets") from None
    return Listen(host, int(parts[2]))


def _host_name(text: str) -> str:
    name = text.lower().removesuffix(".")
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name, re.ASCII):
        raise ValueError("is not a host name; write one like sms.internal, with no scheme, port, path or *")
    return name


def _host_pattern(text: str) -> str:
    """Credentials follow a redirect to these, so a wildcard must stay within one domain."""
    if not re.fullmatch(r"(\*\.)?[\w-]+(\.[\w-]+)+", text, re.ASCII):
        raise ValueError("is not a host name; write one like eu.mail.example or *.mail.example")
    return text.lower()


def _url(text: str) -> str:
    try:
        parts = urlsplit(text)
        is_http = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_http = False
    if not is_http or re.search(r"[\s\\]", text):
        raise ValueError("is not an http or https URL; write one like https://api.example.com")
    if "@" in parts.netloc:
        raise ValueError("must not contain a user name or password")
    return parts.scheme + text[len(parts.scheme) :]


def _base_url(text: str) -> str:
    url = _url(text)
    if "?" in url or "#" in url:
        raise ValueError("must not have a query or fragment; clients add their own")
    return url.rstrip("/")


def _store_url(text: str) -> str:
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if scheme == "sqlite" and re.fullmatch(r"///[^/:]+", rest):
        raise ValueError("could be relative or absolute; write sqlite:name.db or sqlite:/folder/name.db")
    if scheme == "sqlite" and rest.strip("/"):
        return "sqlite::memory:" if rest.lstrip("/") == ":memory:" else f"sqlite:{rest.removeprefix('//')}"
    if re.fullmatch(r"rediss?(\+sentinel|\+cluster)?", scheme) and re.match(r"//[^/]", rest):
        return f"{scheme}:{rest}"
    raise ValueError(
        "is not a store; write sqlite:FILE, or a redis://, rediss://, redis+sentinel:// or redis+cluster:// URL"
    )


def _prefix(text: str) -> str:
    segments = [segment for segment in text.split("/") if segment]
    if not text or not all(
        re.fullmatch(r"[\w.~-]+", each, re.ASCII) and each.strip(".") for each in segments
    ):
        raise ValueError("is not a path of letters, digits and _ . ~ -; write one like /push")
    prefix = "".join(f"/{segment}" for segment in segments)
    if f"{prefix.lower()}/".startswith(f"{RESERVED_PREFIX}/"):
        raise ValueError(f"is under {RESERVED_PREFIX}, which the gateway keeps for webhooks; choose another")
    return prefix


def _path(text: str) -> str:
    if not text or not text.isprintable():
        raise ValueError("is not a file name")
    return text


def _jmespath(text: str) -> str:
    try:
        tree = jmespath.compile(text).parsed
    except (JMESPathError, RecursionError):
        hint = 'write one like body.name, and quote a name that has a dash: headers."x-tenant"'
        raise ValueError(f"is not valid JMESPath; {hint}") from None
    # The library would find these only when a request is evaluated.
    known: Any = vars(Functions)["FUNCTION_TABLE"]
    for call in _calls(tree):
        if call["value"] not in known:
            raise ValueError(f"calls a function that JMESPath lacks; {suggest(call['value'], known)}")
        wanted, given = known[call["value"]]["signature"], len(call["children"])
        if given < len(wanted) or (given > len(wanted) and not wanted[-1].get("variadic")):
            raise ValueError(f"gives {call['value']}() {given} arguments; it takes {len(wanted)}")
    return text


def _calls(tree: Any) -> Iterator[Any]:
    pending = [tree]
    while pending:
        if isinstance(branch := pending.pop(), dict):
            pending += branch["children"]
            if branch["type"] == "function_expression":
                yield branch


TYPES: dict[str, Callable[[str], Any]] = {"integer": integer, "number": number, "boolean": boolean}
FORMATS: dict[str, Callable[[str], Any]] = {
    "span": parse_duration,
    "positive-span": _positive(parse_duration),
    "money": money,
    "amount": str,  # a whole number or money, as its policy counts
    "size": _positive(parse_size),
    "percentage": _percentage,
    "subscribers": _subscribers,
    "time-of-day": _time_of_day,
    "days": parse_days,
    "day-of-year": parse_date,
    "zone": _zone,
    "zone-or-recipient": lambda text: "recipient" if text.lower() == "recipient" else _zone(text),
    "region": country,
    "listen": _listen,
    "host-name": _host_name,
    "host-pattern": _host_pattern,
    "http-url": _url,
    "base-url": _base_url,
    "store-url": _store_url,
    "prefix": _prefix,
    "path": _path,
    "jmespath": _jmespath,
}
