"""Sharing something bounded, so that no source can take all of it. A quarter is split among them, the rest is open."""

from collections import defaultdict
from collections.abc import Hashable


def shares(size: int, sources: int) -> tuple[int, int]:
    """What each source can always have; and the total up to which one may have more."""
    own = size // (4 * sources) or int(size >= 2 * sources)
    return own, size - own * (sources - 1)


class Shared:
    """What each source holds, in this process."""

    def __init__(self) -> None:
        self.total = 0
        self._held: defaultdict[Hashable, int] = defaultdict(int)

    def take(self, source: Hashable, size: int, sources: int, amount: int = 1, instead_of: int = 0) -> bool:
        """False if there is no room, and the source then holds what it did."""
        total, held = self.total - instead_of + amount, self._held[source] - instead_of
        if 2 * total > size and amount > instead_of:
            own, common = shares(size, sources)
            # What it is the first to hold may be larger than a share: one request's body can be.
            is_within = not held or held + amount <= own
            if total > (size if is_within else common):
                return False
        self.total, self._held[source] = total, held + amount
        return True

    def give_back(self, source: Hashable, amount: int = 1) -> None:
        self._held[source] -= amount
        self.total -= amount
