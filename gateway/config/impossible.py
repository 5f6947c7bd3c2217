"""Values in a `match` that no request can have. Matching is exact, so a rule that waits for one never holds."""

import re
from collections.abc import Sequence

from gateway.addresses import phone_number
from gateway.config.policies import ADDRESS_FIELDS
from gateway.config.upstreams import Built
from gateway.providers.twilio.names import address as twilio_address

# Their requests name no account, so it is the upstream's `account`.
WITHOUT_ACCOUNTS = frozenset({"sendblue", "customerio"})

_LONGEST_LABEL = 200  # characters of a class or campaign
_PATTERN = re.compile(r"\*|^\^|^/.+/$|\.\+|\\[dw]|\[\d-\d\]|(?:\.\.\.|…)$|^%|[-_]%$")
_NUMBER_PATTERN = re.compile(r"\+?[\d ().-]*\d[\d ().-]*[x?#%_][\dx?#%_ .-]*")
_DIGITS = re.compile(r"[+(]*\d[\d ().-]*")
_SHORT_CODE = re.compile(r"\d{5,6}")
_DOMAIN = re.compile(r"\.?[\w-]*(?:\.[\w-]+)*\.[a-z]{2,}")


def why_impossible(field: str, value: str, reached: Sequence[Built]) -> str | None:
    """The reason, to follow the value in a warning. None if some request could have it."""
    if _PATTERN.search(value) or (field in ADDRESS_FIELDS and _NUMBER_PATTERN.fullmatch(value)):
        return "matching is exact, so there are no patterns, and * is no wildcard"
    if not (value and reached):
        return None
    if not any(field in built.fields for built in reached):
        return f"no upstream that this policy covers has the field `{field}`"
    if field in ADDRESS_FIELDS:
        return _of_address(field, value, reached)
    if field == "account" and all(built.upstream.provider in WITHOUT_ACCOUNTS for built in reached):
        if not any(built.upstream.settings.account.lower() == value for built in reached):
            return (
                "these requests name no account, and no upstream that this policy covers has it as `account`"
            )
    elif field in ("class", "campaign") and len(value) > _LONGEST_LABEL:
        return f"a {field} has at most {_LONGEST_LABEL} characters"
    return None


def _of_address(field: str, value: str, reached: Sequence[Built]) -> str | None:
    providers = {built.upstream.provider for built in reached}
    region = reached[0].upstream.settings.region
    takes_any_text = any(each.upstream.settings.generic for each in reached)  # a chat's id, a channel's name
    if field == "line" and providers == {"onesignal"}:
        return "no upstream that this policy covers has lines"
    if phone_number(value, region):
        return None
    may_be_id = not value.startswith("+") and (takes_any_text or _SHORT_CODE.fullmatch(value))
    if _DIGITS.fullmatch(value) and not may_be_id and (field != "line" or value.startswith("+")):
        return f"matching is exact, and a prefix is no whole phone number{_by_country(field)}"
    is_domain = _DOMAIN.fullmatch(value.removeprefix("@")) and field != "line"
    if is_domain and (value.startswith("@") or not takes_any_text):
        return "matching is exact, and a domain is no whole address"
    if value.endswith(("@", ":")):
        return "matching is exact, and a prefix is no whole address"
    channel, plain = twilio_address(value, region)
    if providers == {"twilio"} and plain != value:
        return f"an address is matched without its channel; write `{plain}`, with `channel: {channel}`"
    if field == "line" or takes_any_text or may_be_id or ":" in value or "@" in value:
        return None
    if len(value) == 2 and value.isalpha():
        return f"matching is exact, and a country is no address{_by_country(field)}"
    return "it is no phone number or email, and an id needs its label, as in `external_id:alice`"


def _by_country(field: str) -> str:
    return "" if field == "line" else "; match on the field `country` instead"
