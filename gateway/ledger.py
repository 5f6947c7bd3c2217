"""The one counting primitive: weighted entries in time, and the question "when does one more fit?".

An entry stamped `t` counts in every rolling window up to, but not including, `t + window`. A large limit
rounds its stamps up to a grid, which bounds the number of entries; such an entry counts from the start of
its slice, so the error is only ever towards refusing. `store/redis/` holds the same rules in Lua.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from msgspec import Struct

from gateway.clock import NEVER


class Charge(Struct, array_like=True, gc=False):
    """The same cost against the same limit, on each of several ledgers."""

    keys: list[str]
    cost: int
    max: int
    at: int  # when it happens: now, or later for a scheduled send
    window: int
    grain: int  # the width of a slice; 1 is exact
    forget: int  # entries stamped at or before this can never matter again
    period_start: int | None = None  # set for a calendar window, which then ends `window` later
    stamp: int = 0  # worked out from the rest
    expires: int = 0

    def __post_init__(self) -> None:
        self.stamp = stamp = -(-self.at // self.grain) * self.grain
        if self.period_start is None:
            self.expires = stamp + self.window
        else:
            self.expires = self.period_start + self.window
            self.stamp = min(stamp, self.expires - 1)

    def counts(self, stamp: int) -> bool:
        """Whether an entry with this stamp takes up room in the window that ends at this charge."""
        earliest = self.at - self.window + 1 if self.period_start is None else self.period_start
        return earliest <= stamp <= self.stamp


class Fit(Struct, gc=False):
    """A store's answer to a charge, before the charge is made."""

    full: dict[str, int]  # each ledger without room, and when it will have some (NEVER if cost > max)
    used: int = 0  # of the fullest ledger
    fullest: str = ""
    frees_at: int = 0  # when the fullest ledger's oldest entry stops counting; 0 if it has none


class Entry(Struct, array_like=True, gc=False):
    """Weight to add to each of several ledgers. A negative weight is a refund, and stops at zero."""

    keys: list[str]
    stamp: int
    weight: int
    expires: int

    def refund(self) -> "Entry":
        return Entry(self.keys, self.stamp, -self.weight, self.expires)


class Ledger:
    """A running total spares a question about the present from adding up the entries."""

    __slots__ = ("stamps", "total", "weights")

    def __init__(self, entries: Iterable[tuple[int, int]] = ()) -> None:
        self.stamps: list[int] = []
        self.weights: list[int] = []
        self.total = 0
        for stamp, weight in entries:
            self.add(stamp, weight)

    def add(self, stamp: int, weight: int) -> None:
        stamps, weights = self.stamps, self.weights
        index = bisect_left(stamps, stamp)
        if index == len(stamps) or stamps[index] != stamp:
            if weight > 0:
                stamps.insert(index, stamp)
                weights.insert(index, weight)
                self.total += weight
        elif weights[index] + weight > 0:
            weights[index] += weight
            self.total += weight
        else:
            del stamps[index]
            self.total -= weights.pop(index)

    def measure(self, charge: Charge) -> tuple[int, int, int]:
        """What is used, when the charge first fits, and when the oldest entry stops counting."""
        stamps = self.stamps
        if stamps and stamps[0] <= charge.forget:
            stale = bisect_right(stamps, charge.forget)
            self.total -= sum(self.weights[:stale])
            del stamps[:stale], self.weights[:stale]

        if charge.period_start is None:
            is_whole = not stamps or (charge.at - charge.window < stamps[0] and stamps[-1] <= charge.stamp)
            if is_whole and self.total + charge.cost <= charge.max:
                return self.total, charge.at, stamps[0] + charge.window if stamps else 0
            first, end = bisect_right(stamps, charge.at - charge.window), bisect_right(stamps, charge.stamp)
            used = self._weight(first, end)
            return (
                used,
                self._earliest_fit(charge, first, end, used),
                stamps[first] + charge.window if used else 0,
            )

        period_end = charge.period_start + charge.window
        used = self._weight(bisect_left(stamps, charge.period_start), bisect_left(stamps, period_end))
        if used + charge.cost <= charge.max:
            return used, charge.at, period_end if used else 0
        return used, NEVER if charge.cost > charge.max else period_end, period_end if used else 0

    def _weight(self, first: int, end: int) -> int:
        return self.total - sum(self.weights[:first]) - sum(self.weights[end:])

    def _earliest_fit(self, charge: Charge, leaving: int, entering: int, used: int) -> int:
        """Slide the window forward until a whole window's length passes with room for the charge."""
        room = charge.max - charge.cost
        if room < 0:
            return NEVER
        stamps, weights, window, grain = self.stamps, self.weights, charge.window, charge.grain
        candidate = charge.at
        while True:
            if used > room:
                moment = candidate = stamps[leaving] + window
            elif entering == len(stamps):
                return candidate
            else:
                moment = (stamps[entering] - 1) // grain * grain + 1
                if moment >= -(-candidate // grain) * grain + window:
                    return candidate
            while entering < len(stamps) and stamps[entering] <= -(-moment // grain) * grain:
                used += weights[entering]
                entering += 1
            while leaving < entering and stamps[leaving] + window <= moment:
                used -= weights[leaving]
                leaving += 1
