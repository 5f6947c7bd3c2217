"""How many SMS segments a text takes (3GPP TS 23.038), which is what carriers' throughput counts."""

from string import ascii_letters, digits

LONGEST = 1600  # characters; providers refuse a longer text, and say so themselves

_BASIC = ascii_letters + digits + " \n\r!\"#$%&'()*+,-./:;<=>?@_¡£¤¥§¿ÄÅÆÇÉÑÖØÜßàäåæèéìñòöøùüΓΔΘΛΞΠΣΦΨΩ"
_EXTENDED = "\f[\\]^{|}~€"
_SEPTETS = dict.fromkeys(_BASIC, 1) | dict.fromkeys(_EXTENDED, 2)

# The commonest of Smart Encoding's replacements. A text with any other is counted as Unicode, which is higher.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("«»“”„", '"')
    | dict.fromkeys("\u2018\u2019\u02bc\u00b4`", "'")
    | dict.fromkeys("\u2010\u2013\u2014\u2015•", "-")
    | dict.fromkeys("\t\u00a0\u2002\u2003\u2009\u200b\u202f\u2060\ufeff", " ")
    | {"…": "...", "¼": "1/4", "½": "1/2", "¾": "3/4", "÷": "/"}
)


def smart_encoded(message: str) -> str:
    """The text as Twilio sends it with `SmartEncoded`: changed only if that leaves nothing but GSM characters."""
    plain = message.translate(_LOOKALIKES)
    return plain if _SEPTETS.keys() >= set(plain) else message


def segments(message: str) -> int:
    if _SEPTETS.keys() >= set(message):
        sizes, alone, joined = [_SEPTETS[character] for character in message], 160, 153
    else:
        sizes, alone, joined = [1 + (ord(character) > 0xFFFF) for character in message], 70, 67
    if sum(sizes) <= alone:
        return 1
    count, room = 0, 0
    for size in sizes:  # a character is never split between segments
        if size > room:
            count, room = count + 1, joined
        room -= size
    return count
