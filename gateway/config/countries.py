"""The values of a condition on `country`. A wrong one in an allow-list would shut a whole market out."""

import re
from collections.abc import Iterable
from importlib.resources import files

from gateway.addresses import NO_COUNTRY, country_of
from gateway.config.nodes import Node
from gateway.config.problems import closest

_OTHER_NAMES = {
    "GB": ("uk", "gbr", "united kingdom", "great britain", "britain", "england", "scotland", "wales"),
    "US": ("usa", "america", "united states of america"),
    "AE": ("uae", "are"),
    "AT": ("aut",),
    "AU": ("aus",),
    "CH": ("che",),
    "CN": ("chn",),
    "DE": ("deu", "deutschland"),
    "ES": ("esp",),
    "GR": ("el",),
    "IE": ("irl",),
    "IN": ("ind",),
    "JP": ("jpn",),
    "KR": ("kor", "south korea"),
    "NL": ("nld", "holland"),
}


def check_countries(policies: Iterable[Node]) -> None:
    for policy in policies:
        for owner in (policy, *policy.section("overrides").each()):
            for field, condition in owner.section("match").items():
                if field.lower() == "country":
                    for node in (condition.section("not") if "not" in condition else condition).each():
                        if hint := not_a_country(node.meaning):
                            node.error(f"{node.shown} is not a country code; {hint}")


def not_a_country(text: str) -> str | None:
    """What to write instead, or None if it is a country's code."""
    import phonenumbers  # slow to load

    if text.upper() in phonenumbers.SUPPORTED_REGIONS or text.upper() == NO_COUNTRY:
        return None
    if "," in text:
        return "write several as a list: [US, CA]"
    names = _names()
    if digits := re.fullmatch(r"(?:\+|00)?([0-9][0-9 -]{0,20})", text):
        code, *others = _calling(re.sub(r"\D", "", digits[1]))
        also = f" It shares {text} with {len(others)} more, such as {others[0]}" if others else ""
    else:
        code, also = _named(text.lower().replace(".", "").strip(), names), ""
    if code not in phonenumbers.SUPPORTED_REGIONS:
        return "write the two letters of ISO 3166, such as US or DE"
    return f"did you mean `{code}` ({names.get(code, code)})?{also}"


def _calling(digits: str) -> list[str]:
    import phonenumbers

    regions = phonenumbers.region_codes_for_country_code(int(digits))
    return sorted(regions, key=lambda code: (code != regions[0], code != "CA")) or [
        country_of(f"+{digits}2345678")
    ]


def _named(text: str, names: dict[str, str]) -> str:
    codes = {name.lower(): code for code, name in names.items()}
    codes |= {name: code for code, others in _OTHER_NAMES.items() for name in others}
    starting = {code for name, code in codes.items() if len(text) > 2 and name.startswith(text)}
    if text in codes or len(starting) == 1:
        return codes.get(text) or starting.pop()
    return codes.get(closest(text, codes) or "", "") if len(text) > 3 else ""


def _names() -> dict[str, str]:
    rows = files("tzdata").joinpath("zoneinfo/iso3166.tab").read_text("utf-8").splitlines()
    return {row[:2]: row[3:] for row in rows if not row.startswith("#")} | {"GB": "United Kingdom"}
