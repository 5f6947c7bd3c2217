"""The words by which a contact opts out, or back in."""

from collections.abc import Collection
from dataclasses import dataclass

STOP = frozenset({"stop", "stopall", "unsubscribe", "cancel", "end", "quit", "revoke", "optout"})
START = frozenset({"start", "unstop"})


@dataclass(frozen=True, slots=True)
class Keywords:
    """A team's own words, beside the usual ones."""

    stop: frozenset[str] = frozenset()
    start: frozenset[str] = frozenset()

    def opts_out(self, message: str, *, also_start: Collection[str] = ()) -> bool | None:
        return opts_out(message, START.union(also_start))


def opts_out(message: str, start: Collection[str] = START) -> bool | None:
    """True for a STOP, False for a START, None for anything else. A keyword must be the whole message."""
    word = "".join(message.lower().replace("-", " ").split()).rstrip(".!")
    if word in STOP:
        return True
    return False if word in start else None
