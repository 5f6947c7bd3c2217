"""Whom a request is for. One person can go by an id, a cio_id, an email and a phone number."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from gateway.addresses import normalise
from gateway.providers.bodies import lenient_text, mapping, text, texts
from gateway.providers.customerio.fields import spelled
from gateway.wire import Unreadable

MAX_EMAIL_RECIPIENTS = 15
MAX_BROADCAST_RECIPIENTS = 10_000
BROADCAST_LISTS = ("ids", "emails", "phones", "per_user_data")

_MAX_ADDRESS_LIST = 8000  # characters
_IDENTIFIERS = ("id", "cio_id", "internal", "email", "phone")
_LIQUID_OUTPUT = re.compile(r"\{\{[^{}]*\}\}")
_DISPLAY_NAME = re.compile(r'(?<!\\)"(?:[^"\\]|\\.)*"(?!@)')
_IN_BRACKETS = re.compile(r"<([^<>]*)>")
_BETWEEN_WORDS = re.compile(r"[\s()<>:]+")


class Addressees(NamedTuple):
    recipients: list[str]
    known_as: str  # the identifier of a sole recipient
    copies: int


def address(identifier: str, value: str, region: str) -> str:
    if identifier in ("email", "phone"):
        return normalise(value, region)
    return f"customer_id:{value}" if identifier == "id" else f"cio_id:{value.removeprefix('cio_')}"


def identified(identifiers: object, region: str) -> list[str]:
    """The addresses in an object of identifiers, the customer's own id first."""
    values = ((each, lenient_text(identifiers, each).strip()) for each in _IDENTIFIERS)
    return [address(each, value, region) for each, value in values if value]


def by_look(value: str, region: str) -> str:
    """A Track path takes any identifier but a phone number, and tells them apart by their look."""
    if value.startswith("cio_"):
        return address("cio_id", value, region)
    return address("email" if "@" in value else "id", value, region)


def transactional(body: Mapping[str, Any], channel: str, region: str) -> Addressees:
    """A blind copy is no recipient: an archive's address would reach its cap and hold up everybody's mail."""
    person = _identified(body.get("identifiers"), "identifiers", region)[:1]
    to, copied, blind = (_addresses(body, name, channel, region) for name in ("to", "cc", "bcc"))
    if len(to) + len(copied) + len(blind) > MAX_EMAIL_RECIPIENTS:
        raise Unreadable(f"to, cc and bcc may hold at most {MAX_EMAIL_RECIPIENTS} addresses together")
    # Liquid is filled in from the profile, so only the identifier says who is meant.
    addressees = [*(person if not to or "" in to else ()), *filter(None, to)]
    if not addressees:
        raise Unreadable("identifiers must hold an id, an email or a cio_id")
    recipients = list(dict.fromkeys([*addressees, *filter(None, copied)]))
    known_as = person[0] if person and len(recipients) == 1 and recipients != person else ""
    unnamed = len(blind) + copied.count("") + max(to.count("") - len(person), 0)
    return Addressees(recipients, known_as, 1 + unnamed)


def listed(body: Mapping[str, Any], name: str, region: str) -> list[str]:
    """The address of each entry in one of a broadcast's lists."""
    entries = body.get(name) or []
    if not isinstance(entries, list):
        raise Unreadable(f"{name} must be a list")
    if len(entries) > MAX_BROADCAST_RECIPIENTS:
        raise Unreadable(f"{name} may have at most {MAX_BROADCAST_RECIPIENTS} entries")
    if name != "per_user_data":
        return [address(name.removesuffix("s"), value.strip(), region) for value in texts(entries, name)]
    known = [_identified(entry, f"each of {name}", region) for entry in entries]
    if not all(known):
        raise Unreadable(f"each of {name} needs an id or an email")
    return [each[0] for each in known]


def _identified(identifiers: object, name: str, region: str) -> list[str]:
    given = spelled(mapping(identifiers, name), _IDENTIFIERS)
    return identified({each: text(value, f"{each} in {name}") for each, value in given.items()}, region)


def _addresses(body: Mapping[str, Any], name: str, channel: str, region: str) -> list[str]:
    """One that is written in Liquid is the empty string."""
    if not body.get(name) or not (channel == "email" or (name == "to" and channel in ("sms", "whatsapp"))):
        return []
    written = ",".join(texts(body[name], name)).strip(", ")
    if len(written) > _MAX_ADDRESS_LIST:
        raise Unreadable(f"{name} is longer than {_MAX_ADDRESS_LIST} characters")
    if "{%" in written:
        return [""]
    found = _mailboxes(written) if channel == "email" else [written.removeprefix("whatsapp:")]
    return ["" if "{{" in each else normalise(each, region) for each in found if each]


def _mailboxes(written: str) -> list[str]:
    """Clients leave names unquoted, and `email.utils` reads `Lee, Ann <ann@example.com>` as two people."""
    bare = _DISPLAY_NAME.sub(" ", _LIQUID_OUTPUT.sub("{{}}", written))
    places = (place for part in re.split("[,;]", bare) for place in _IN_BRACKETS.findall(part) or [part])
    return [word for place in places for word in _BETWEEN_WORDS.split(place) if "@" in word or "{{" in word]
