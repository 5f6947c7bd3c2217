"""Message ids are version 7 UUIDs: they sort by time, and within one gateway by the order they were made in."""

import random


class Ids:
    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._last = 0

    def next(self, now: int) -> str:
        self._last = order = max(self._last + 1, now << 12)
        digits = (order << 64 | 1 << 63 | self._rng.getrandbits(62)).to_bytes(16).hex()
        return f"{digits[1:9]}-{digits[9:13]}-7{digits[13:16]}-{digits[16:20]}-{digits[20:]}"


def created_at(message_id: str) -> int:
    return int(message_id[:8] + message_id[9:13], 16)


def provider_key(message_id: str) -> str:
    """The id as a version 4 UUID, the only form of idempotency key that every provider's documents have allowed."""
    return f"{message_id[:14]}4{message_id[15:]}"


def id_start(moment: int) -> str:
    """How the ids of that moment begin."""
    return f"{moment >> 16:08x}-{moment & 0xFFFF:04x}"
