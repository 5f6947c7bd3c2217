"""Whom a request is for. One person can go by an id, a cio_id, an email and a phone number."""

from collections.abc import Collection, Mapping
from email.utils import getaddresses
from typing import Any

from gateway.addresses import normalise
from gateway.providers.bodies import REMOVE, mapping, refuse_respellings, text, texts
from gateway.wire import Unreadable

MAX_EMAIL_RECIPIENTS = 15
MAX_BROADCAST_RECIPIENTS = 10_000
BROADCAST_LISTS = ("ids", "emails", "per_user_data")

_MAX_ADDRESS_LIST = 8000  # characters
_IDENTIFIERS = ("id", "cio_id", "email")


def address(identifier: str, value: str, region: str) -> str:
    if identifier == "email":
        return normalise(value, region)
    return f"customer_id:{value}" if identifier == "id" else f"cio_id:{value}"


def identified(identifiers: object, name: str, region: str) -> list[str]:
    """The addresses in an object of identifiers, the customer's own id first."""
    given = mapping(identifiers, name)
    refuse_respellings(given, _IDENTIFIERS)
    values = {each: text(given.get(each), f"{each} in {name}").strip() for each in _IDENTIFIERS}
    return [address(each, value, region) for each, value in values.items() if value]


def in_path(value: str, region: str) -> str:
    """A Track path takes any identifier, and tells them apart by their look."""
    if value.startswith("cio_"):
        return address("cio_id", value.removeprefix("cio_"), region)
    return address("email" if "@" in value else "id", value, region)


def transactional(body: Mapping[str, Any], channel: str, region: str) -> tuple[list[str], str]:
    """The recipients, and the identifier that a sole one is known by.

    A blind copy is no recipient: an archive's address would reach its cap and hold up everybody's mail.
    """
    person = identified(body.get("identifiers"), "identifiers", region)[:1]
    to = _addresses(body, "to", channel) if channel in ("email", "sms", "whatsapp") else []
    copied = _addresses(body, "cc", channel) if channel == "email" else []
    if len(to) + len(copied) + blind_copies(body, channel) > MAX_EMAIL_RECIPIENTS:
        raise Unreadable(f"to, cc and bcc may hold at most {MAX_EMAIL_RECIPIENTS} addresses together")
    if not (to or person):
        raise Unreadable("identifiers must hold an id, an email or a cio_id")
    addressees = [normalise(each, region) for each in to] or person
    recipients = list(dict.fromkeys(addressees + [normalise(each, region) for each in copied]))
    return recipients, person[0] if person and len(recipients) == 1 and recipients != person else ""


def blind_copies(body: Mapping[str, Any], channel: str) -> int:
    return len(_addresses(body, "bcc", channel)) if channel == "email" else 0


def _addresses(body: Mapping[str, Any], name: str, channel: str) -> list[str]:
    written = ",".join(texts(body.get(name), name)).strip(", ")
    if len(written) > _MAX_ADDRESS_LIST:
        raise Unreadable(f"{name} is longer than {_MAX_ADDRESS_LIST} characters")
    if not written:
        return []
    try:
        found = [each for _, each in getaddresses([written])] if channel == "email" else [written]
    except RecursionError:
        found = []
    if not any(found) and "{{" not in written:
        raise Unreadable(f"{name} is not a list of email addresses")
    # A Liquid tag is filled in from the profile, so only the identifier says who is meant.
    return [each.removeprefix("whatsapp:") for each in found if each and "{{" not in each]


def broadcast(body: Mapping[str, Any], region: str) -> list[str]:
    everyone = (each for name in BROADCAST_LISTS for _, each in _entries(body, name, region))
    return list(dict.fromkeys(everyone))


def trimmed(body: Mapping[str, Any], keep: Collection[str], region: str) -> dict[str, object]:
    """The changes to a broadcast that leave only `keep`. A list that ends up empty goes altogether."""
    wanted = set(keep)
    changes: dict[str, object] = {}
    for name in BROADCAST_LISTS:
        entries = _entries(body, name, region)
        kept = [entry for entry, each in entries if each in wanted]
        if len(kept) < len(entries):
            changes[name] = kept or REMOVE
    return changes


def _entries(body: Mapping[str, Any], name: str, region: str) -> list[tuple[object, str]]:
    """Each entry of one of a broadcast's lists, with its address."""
    entries = body.get(name) or []
    if not isinstance(entries, list):
        raise Unreadable(f"{name} must be a list")
    if len(entries) > MAX_BROADCAST_RECIPIENTS:
        raise Unreadable(f"{name} may have at most {MAX_BROADCAST_RECIPIENTS} entries")
    if name != "per_user_data":
        found = [address(name.removesuffix("s"), value.strip(), region) for value in texts(entries, name)]
        return list(zip(entries, found, strict=True))
    known = [identified(entry, f"each of {name}", region) for entry in entries]
    if not all(known):
        raise Unreadable(f"each of {name} needs an id or an email")
    return [(entry, each[0]) for entry, each in zip(entries, known, strict=True)]
