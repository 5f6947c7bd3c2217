"""Time. Every moment in the gateway is whole milliseconds since the epoch; every span is milliseconds."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from math import floor

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = 9_999_999_999_999  # the year 2286: thirteen digits, like every other moment

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# Unlike `time.monotonic`, it counts the time that the machine was asleep.
_TICKS = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Clock:
    """Ticks with a monotonic source, can be set from an authority, and never goes back."""

    def __init__(self, start: int | None = None, ticks: Callable[[], float] = _TICKS) -> None:
        self.ahead = 0  # of the authority, for a while after that has stepped
        self._ticks = ticks
        self._per_tick: float = SECOND
        self._latest = 0
        self.set(wall_time() if start is None else start)

    def now(self) -> int:
        now = floor(self._ticks() * self._per_tick + 0.5) + self._offset
        if now > self._latest:
            self._latest = now
        return self._latest

    def set(self, moment: int) -> None:
        """If `moment` is in this clock's past, it stands still until time catches up."""
        self._offset = moment - floor(self._ticks() * self._per_tick + 0.5)

    def set_pace(self, pace: float) -> None:
        """Below 1, it runs slow."""
        if pace * SECOND != self._per_tick:
            now, self._per_tick = self.now(), pace * SECOND
            self.set(now)

    def restart(self, moment: int) -> None:
        """Like `set`, but it may go back. Whatever waits for a moment then waits longer."""
        self._latest = 0
        self.set(moment)


def wall_time() -> int:
    return time.time_ns() // 1_000_000


def to_datetime(moment: int) -> datetime:
    return _EPOCH + moment * _MILLISECOND


def from_datetime(value: datetime) -> int:
    """A time without a zone is taken as UTC."""
    return (value.replace(tzinfo=value.tzinfo or UTC) - _EPOCH) // _MILLISECOND


@lru_cache(maxsize=64)  # a refused loop is told of the same moment again and again
def rfc3339(moment: int) -> str:
    return to_datetime(moment).isoformat(timespec="milliseconds").replace("+00:00", "Z")
