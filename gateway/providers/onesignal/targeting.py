"""Whom a message is for, in each of the ways OneSignal lets a request say it."""

from collections.abc import Collection, Mapping
from typing import Any
from uuid import UUID

from gateway.addresses import normalise
from gateway.providers.bodies import REMOVE, canonical, form, lenient_text, mapping, text, texts
from gateway.providers.onesignal import filters
from gateway.wire import Unreadable

MAX_RECIPIENTS = 20_000
CHANNELS = ("push", "email", "sms")

_ALIASES = "include_aliases"
_CONTACT = ""  # a phone number or an email has no label
_LABELS = {
    "include_external_user_ids": "external_id",
    "include_subscription_ids": "subscription",
    "include_player_ids": "subscription",
    "email_to": _CONTACT,
    "include_email_tokens": _CONTACT,
    "include_phone_numbers": _CONTACT,
    "include_ios_tokens": "token",
    "include_android_reg_ids": "token",
    "include_amazon_reg_ids": "token",
    "include_chrome_reg_ids": "token",
    "include_chrome_web_reg_ids": "token",
    "include_wp_wns_uris": "token",
    "include_wp_uris": "token",
}
_LISTS = frozenset({_ALIASES, *_LABELS})
_CHANNEL_NAMES = ("target_channel", "channel_for_external_user_ids")
_CHANNEL_SIGNS = {
    "email": ("email_to", "include_email_tokens", "email_subject", "email_body", "isEmail"),
    "sms": ("include_phone_numbers", "sms_from", "sms_media_urls", "isSms"),
    "push": ("headings", *(field for field, label in _LABELS.items() if label == "token")),
}

SELECTORS = frozenset({"included_segments", *filters.FIELDS})
FIELDS = frozenset({*_LISTS, *SELECTORS, "excluded_segments", *_CHANNEL_NAMES})


def canonical_id(value: str) -> str:
    """A UUID in its one spelling. Other text is left as it is."""
    if len(value) == 36 and value[8] == value[23] == "-":
        return value.lower()
    try:
        return str(UUID(value.strip()))
    except ValueError:
        return value


def addresses(label: str, values: list[str], region: str = "") -> list[str]:
    if label == _CONTACT:
        return [normalise(value, region) for value in values]
    prefix = label + ":"
    if label in ("subscription", "onesignal_id"):
        return [prefix + canonical_id(value) for value in values]
    return [prefix + value for value in values]


def named(body: Mapping[str, Any], region: str) -> tuple[list[str], frozenset[str]]:
    """Everyone the request names, each once, and which of them are users."""
    everyone: list[str] = []
    users: list[str] = []
    for field in body:
        if field in _LISTS:
            for label, values in _lists(field, body[field]):
                if len(everyone) + len(values) > MAX_RECIPIENTS:
                    raise Unreadable(f"a message may name at most {MAX_RECIPIENTS} recipients")
                found = addresses(label, values, region)
                everyone += found
                if field in (_ALIASES, "include_external_user_ids"):
                    users += found
    return list(dict.fromkeys(everyone)), frozenset(users)


def _lists(field: str, value: object) -> list[tuple[str, list[str]]]:
    if not value:  # PHP writes an empty object as []
        return []
    if field != _ALIASES:
        return [(_LABELS[field], texts(value, field))]
    aliases = mapping(value, field)
    if "" in aliases:
        raise Unreadable(f"a label in {field} is empty")
    return [(text(label, field), texts(values, field)) for label, values in aliases.items()]


def audience(body: Mapping[str, Any], channel: str, *, names_someone: bool) -> str:
    """The segments and filters as canonical JSON, or nothing if the request names all its recipients."""
    if names_someone and not any(map(body.get, SELECTORS)):
        return ""
    # With no targeting that the gateway knows, the selection is empty: the message could be for anyone.
    selection = {name: body[name] for name in SELECTORS if body.get(name)}
    if not selection and any(body.get(field) is not None for field in _LISTS):
        raise Unreadable("the message's list of recipients is empty")
    for name in ("included_segments", "excluded_segments"):
        if body.get(name):
            selection[name] = sorted(set(texts(body[name], name)))
    return canonical(selection | {"target_channel": channel})


def channel(body: Mapping[str, Any], query: str) -> str:
    """Empty where only the template knows. The body comes before `?c=`, which OneSignal may not read."""
    if (exact := body.get("target_channel")) in CHANNELS:
        return str(exact)
    for name in _CHANNEL_NAMES:
        if name in body and (stated := lenient_text(body, name).strip().lower()) in CHANNELS:
            return stated
    for candidate, signs in _CHANNEL_SIGNS.items():
        if any(map(body.get, signs)):
            return candidate
    if query and len(in_query := {each.lower() for each in form(query).get("c", ())} & {*CHANNELS}) == 1:
        return in_query.pop()
    return "" if body.get("template_id") else "push"


def trimmed(body: Mapping[str, Any], keep: Collection[str], region: str) -> dict[str, object]:
    """The changes to the body that leave only `keep`. A list that ends up empty goes altogether."""
    wanted = set(keep)
    changes: dict[str, object] = {}
    for field in _LISTS.intersection(body):
        before = _lists(field, body[field])
        after = {}
        for label, values in before:
            pairs = zip(values, addresses(label, values, region), strict=True)
            if kept := [value for value, address in pairs if address in wanted]:
                after[label] = kept
        if not after:
            changes[field] = REMOVE
        elif after != dict(before):
            changes[field] = after if field == _ALIASES else after[_LABELS[field]]
    return changes
