"""The ids that the gateway gives out, and the names under which it finds a message again."""

from uuid import UUID

_FIRST_OWN = 2**52  # far above any real id, yet exact in JavaScript
_ULID_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_PREFIXED = ("newsletter", "repeatable")  # numbered apart from broadcasts' triggers, so the numbers collide


def reference(kind: str, given: str) -> str:
    return f"{kind}-{given}" if given and kind in _PREFIXED else given


def bare(name: str) -> str:
    """The id in a reference."""
    kind, _, given = name.partition("-")
    return given if kind in _PREFIXED else name


def number(message_id: str) -> str:
    return str(_FIRST_OWN + UUID(message_id).int % _FIRST_OWN)


def is_own(given: str) -> bool:
    """Whether it could have come from `number`."""
    return len(given) == len(str(_FIRST_OWN)) and given.isdecimal() and int(given) >= _FIRST_OWN


def as_written(given: str) -> int | str:
    """An id as Customer.io's answers have it."""
    return int(given) if given.isdecimal() and len(given) < 19 else given


def ulid(key: UUID) -> str:
    """A UUID's 128 bits, spelled as a ULID."""
    return "".join(_ULID_DIGITS[key.int >> shift & 31] for shift in range(125, -1, -5))
