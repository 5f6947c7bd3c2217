"""One spelling for each contact.

An address is a phone number in E.164, a lower-case email, or `label:value` for an id that only means
something to one provider account (`external_id:alice`, `subscription:<uuid>`, `group:<id>`).
"""

import re
import unicodedata
from functools import lru_cache

# Outside North America a national prefix is often left in (+44 020...), and only the library knows.
_PLAINLY_E164 = re.compile(r"\+1[2-9][0-9]{9}|\+44[1-9][0-9]{9}")
_PHONE_LIKE = re.compile(r"\+?[\d\s().\-/\u2010-\u2015]+")
_INVISIBLE = re.compile(
    r"[\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]"
)  # address books wrap numbers in these

# WhatsApp knows a phone by the number it had when its owner signed up, and Argentina's by their 9.
# Each row: how both forms start, what the other form has next, what the usual one has, and how both end.
_OTHER_FORMS = (
    ("52", "1", "", r"[2-9]\d{9}"),  # Mexico
    ("54", "", "9", r"[1-3]\d{9}"),  # Argentina
    (r"55\d\d", "", "9", r"[6-9]\d{7}"),  # Brazil
    ("225", "", "01", r"[04-9][0-3]\d{6}"),  # Côte d'Ivoire, by carrier
    ("225", "", "05", r"[04-9][4-6]\d{6}"),
    ("225", "", "07", r"[04-9][7-9]\d{6}"),
    ("229", "", "01", r"[4-69]\d{7}"),  # Benin
    ("237", "", "6", r"[5-9]\d{7}"),  # Cameroon
)
_TO_USUAL = [(re.compile(rf"(\+{code}){other}({rest})"), usual) for code, other, usual, rest in _OTHER_FORMS]
_TO_OTHER = [(re.compile(rf"(\+{code}){usual}({rest})"), other) for code, other, usual, rest in _OTHER_FORMS]
RENUMBERED = ("+52", "+54", "+55", "+225", "+229", "+237")

_TEXTS = ("sms", "mms", "rcs", "imessage")

NO_COUNTRY = "ZZ"  # of a phone number that is in none, or in one that cannot be told
_LONGEST_SHORT_CODE = 6
_NORTH_AMERICA = 1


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

    def is_reachable(number: phonenumbers.PhoneNumber) -> bool:
        """The library no longer knows the old numbers that WhatsApp keeps."""
        written = phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
        return phonenumbers.is_valid_number(number) or usual_form(written) != written

    # Digits that are no number at home may be a foreign one that lost its plus sign.
    for spelling, is_right in (
        (text, phonenumbers.is_valid_number),
        ("+" + text, is_reachable if sum(map(str.isdigit, text)) > 10 else None),
        (text, lambda number: phonenumbers.is_possible_number_with_reason(number) == 0),
    ):
        try:
            number = phonenumbers.parse(spelling, region)
        except phonenumbers.NumberParseException:
            continue
        if is_right and is_right(number):
            return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
    return None


def usual_form(address: str) -> str:
    """Of the two numbers that one phone may have, the one that is dialled today."""
    return _reform(address, _TO_USUAL)


def other_form(address: str) -> str:
    """The reverse of `usual_form`."""
    return _reform(address, _TO_OTHER)


def _reform(address: str, rules: list[tuple[re.Pattern[str], str]]) -> str:
    if address.startswith(RENUMBERED):
        for pattern, digits in rules:
            if found := pattern.fullmatch(address):
                return found[1] + digits + found[2]
    return address


@lru_cache(maxsize=32_768)
def country_of(address: str) -> str:
    """The ISO code of a phone number, in capitals, or NO_COUNTRY. Empty for a short code and any other address.

    Providers deliver to numbers that the library calls invalid, so whatever looks like a number has a value.
    """
    if "@" in address or is_account_id(address):
        return ""
    if not address.startswith("+"):
        is_number = _PHONE_LIKE.fullmatch(address) and sum(map(str.isdigit, address)) > _LONGEST_SHORT_CODE
        return NO_COUNTRY if is_number and not address.startswith("-") else ""
    import phonenumbers

    try:
        number = phonenumbers.parse(address)
    except phonenumbers.NumberParseException:
        return NO_COUNTRY
    region, code = phonenumbers.region_code_for_number(number), number.country_code or 0
    if region is None and code == _NORTH_AMERICA:
        # The area code decides. One that the library has not heard of may be a Caribbean island's.
        number.national_number = int(f"{str(number.national_number)[:3]}2345678")
        region = phonenumbers.region_code_for_number(number)
    elif region is None:
        region = phonenumbers.region_code_for_country_code(code)
    return region if region and region in phonenumbers.SUPPORTED_REGIONS else NO_COUNTRY


def is_one_channel(one: str, other: str) -> bool:
    """One kind of text falls back to another, and the person sees no difference."""
    return one == other or (one in _TEXTS and other in _TEXTS)


def is_account_id(address: str) -> bool:
    return ":" in address


def mask(address: str) -> str:
    """Enough of an address to recognise it, not enough to reach it."""
    if is_account_id(address):
        label, _, value = address.partition(":")
        # Long ids often begin alike, as `user-10001` and `user-10002` do, so their end is shown too.
        end = value[max(8, len(value) - 4) :] if len(value) >= 10 else ""
        return f"{label}:{value[: min(4, len(value) // 2)]}…{end}"
    if "@" in address:
        return f"{address[0]}…@{address.rpartition('@')[2]}"
    return f"{address[:2]}…{address[-4:]}" if len(address) > 8 else "…"
