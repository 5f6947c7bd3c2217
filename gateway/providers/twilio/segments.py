"""How many SMS segments a text takes (3GPP TS 23.038), which is what carriers' throughput counts."""

from string import ascii_letters, digits

_BASIC = ascii_letters + digits + " \n\r!\"#$%&'()*+,-./:;<=>?@_¡£¤¥§¿ÄÅÆÇÉÑÖØÜßàäåæèéìñòöøùüΓΔΘΛΞΠΣΦΨΩ"
_EXTENDED = "\f[\\]^{|}~€"
_SEPTETS = dict.fromkeys(_BASIC, 1) | dict.fromkeys(_EXTENDED, 2)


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
