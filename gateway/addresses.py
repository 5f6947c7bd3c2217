"""One spelling for each contact.

An address is a phone number in E.164, a lower-case email, or `label:value` for an id that only means
something to one provider account (`external_id:alice`, `subscription:<uuid>`, `group:<id>`).
"""

import re
import unicodedata

# Outside North America a national prefix is often left in (+44 020...), and only the library knows.
_PLAINLY_E164 = re.compile(r"\+1[2-9][0-9]{9}|\+44[1-9][0-9]{9}")
_PHONE_LIKE = re.compile(r"\+?[\d\s().\-/\u2010-\u2015]+")
_INVISIBLE = re.compile(
    r"[\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]"
)  # address books wrap numbers in these


def normalise(text: str, region: str) -> str:
    """A phone number or email in its one spelling. Other text (a short code, a sender name) is folded."""
    if _PLAINLY_E164.fullmatch(text):
        return text
    text = _INVISIBLE.sub("", text).strip().lower().removeprefix("tel:").removeprefix("mailto:").strip()
    return phone_number(text, region) or text


def phone_number(text: str, region: str) -> str | None:
    """`text` in E.164, or None if it cannot be a whole phone number."""
    if _PLAINLY_E164.fullmatch(text):
        return text
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).strip()
    if not _PHONE_LIKE.fullmatch(text):
        return None
    import phonenumbers  # slow to load, and many gateways never see a phone number

    # Digits that are no number at home may be a foreign one that lost its plus sign.
    for spelling, is_right in (
        (text, phonenumbers.is_valid_number),
        ("+" + text, phonenumbers.is_valid_number if sum(map(str.isdigit, text)) > 10 else None),
        (text, lambda number: phonenumbers.is_possible_number_with_reason(number) == 0),
    ):
        try:
            number = phonenumbers.parse(spelling, region)
        except phonenumbers.NumberParseException:
            continue
        if is_right and is_right(number):
            return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
    return None


def is_account_id(address: str) -> bool:
    return ":" in address


def mask(address: str) -> str:
    """Enough of an address to recognise it, not enough to reach it."""
    if is_account_id(address):
        label, _, value = address.partition(":")
        return f"{label}:{value[: min(4, len(value) // 2)]}…"
    if "@" in address:
        return f"{address[0]}…@{address.rpartition('@')[2]}"
    return f"{address[:2]}…{address[-4:]}" if len(address) > 8 else "…"
