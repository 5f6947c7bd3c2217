"""Any text has a spelling as an address, which can be masked, and a phone number's is in E.164."""

from fuzz.words import AWKWARD
from gateway import addresses
from gateway.providers.generic.people import People
from gateway.providers.keywords import Keywords

WORDS = ["tel:", "mailto:", "\u200e", "\uff0b", "+52", "+549", "+55", "+225", "+44", "011", "00"]


def seeds():
    numbers = [
        "(415) 555-0123",
        "+44 (0)20 7946 0958",
        "5215555550142",
        "+551187654321",
        '"Lee, Ann" <a@b.co>',
    ]
    return [text.encode() for text in (*numbers, *AWKWARD)]


def check(data):
    text = data.decode(errors="replace")
    Keywords().opts_out(text)
    for region in ("US", "DE"):
        People(region, by_id=False).named_in(text)
        addresses.mask(address := addresses.normalise(text, region))
        addresses.other_form(addresses.usual_form(address))
        if number := addresses.phone_number(text, region):
            assert number.isascii() and number[0] == "+" and number[1:].isdigit()
