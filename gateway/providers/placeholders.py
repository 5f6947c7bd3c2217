"""What databases, spreadsheets and careless code write where there is no value."""

_NOTHING = frozenset(
    {"null", "(null)", "<null>", "[null]", "\\n", "nil", "<nil>", "none", "undefined", "nan", "nat"}
    | {"na", "n/a", "<na>", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
)
_NO_ID = _NOTHING.union(
    ("0", "-1", "all", "unknown", "not set", "false", "00000000-0000-0000-0000-000000000000"),
    ("#n/a", "#ref!", "#value!", "#name?", "#null!", "[object object]"),
)


def is_nothing(text: str) -> bool:
    return text.lower() in _NOTHING


def is_no_id(text: str) -> bool:
    """Taken as an id, it would make one person of everybody who has it."""
    return text.lower() in _NO_ID
