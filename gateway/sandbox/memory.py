"""Rolling windows and bounded collections. Every operation is O(1), amortised."""

import math
from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")

HOUR = 3600
DAY = 24 * HOUR


class Window:
    """The weight added in the last `span` seconds. An entry exactly `span` old no longer counts."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._entries: deque[tuple[float, int]] = deque()
        self._total = 0

    def total(self, now: float) -> int:
        while self._entries and self._entries[0][0] + self._span <= now:
            self._total -= self._entries.popleft()[1]
        return self._total

    def add(self, now: float, weight: int = 1) -> None:
        self._total = self.total(now) + weight
        self._entries.append((now, weight))

    def wait(self, now: float, limit: int) -> int:
        """Whole seconds until one more entry fits; 0 if it fits now."""
        if self.total(now) < limit:
            return 0
        return math.ceil(self._entries[0][0] + self._span - now if self._entries else self._span)


class Recent(Generic[K, V]):
    """A mapping that forgets an entry `span` seconds after its last write, or sooner when full."""

    def __init__(self, span: float = math.inf, size: int = 500_000) -> None:
        self._span = span
        self._size = size
        self._entries: OrderedDict[K, tuple[float, V]] = OrderedDict()

    def get(self, key: K, now: float) -> V | None:
        entry = self._entries.get(key)
        return entry[1] if entry and entry[0] > now else None

    def put(self, key: K, value: V, now: float) -> None:
        self._entries[key] = (now + self._span, value)
        self._entries.move_to_end(key)
        if self.count(now) > self._size:
            self._entries.popitem(last=False)

    def count(self, now: float) -> int:
        while self._entries and next(iter(self._entries.values()))[0] <= now:
            self._entries.popitem(last=False)
        return len(self._entries)

    def values(self, now: float) -> list[V]:
        """Oldest write first."""
        return [value for expiry, value in self._entries.values() if expiry > now]


class Arrivals(Generic[V]):
    """What a list shows, in the order of arrival: the latest `size`, each once it is `lag` seconds old."""

    def __init__(self, size: int = 100_000) -> None:
        self._entries: deque[tuple[float, V]] = deque(maxlen=size)

    def add(self, value: V, now: float) -> None:
        self._entries.append((now, value))

    def newest_first(self, now: float, lag: float) -> list[V]:
        return [value for at, value in reversed(self._entries) if at + lag <= now]


class Rate:
    """One rolling window of requests per key."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._windows: Recent[Hashable, Window] = Recent(span)

    def wait(self, key: Hashable, now: float, limit: int) -> int:
        return (self._windows.get(key, now) or Window(self._span)).wait(now, limit)

    def add(self, key: Hashable, now: float) -> None:
        window = self._windows.get(key, now) or Window(self._span)
        window.add(now)
        self._windows.put(key, window, now)

    def take(self, key: Hashable, now: float, limit: int) -> int:
        """Count a request and return 0, or return the seconds to wait. A refused one is not counted."""
        wait = self.wait(key, now, limit)
        if not wait:
            self.add(key, now)
        return wait


class Record(list[V]):
    """A list that drops its older half on passing `MAX_ITEMS` entries or `MAX_BYTES` of bodies."""

    MAX_ITEMS = 100_000
    MAX_BYTES = 64 * 2**20

    def __init__(self) -> None:
        super().__init__()
        self._sizes: list[int] = []
        self._bytes = 0

    def add(self, item: V, size: int) -> None:
        self.append(item)
        self._sizes.append(size)
        self._bytes += size
        if len(self._sizes) > self.MAX_ITEMS or self._bytes > self.MAX_BYTES:
            keep = (len(self._sizes) + 1) // 2
            del self[:-keep], self._sizes[:-keep]
            self._bytes = sum(self._sizes)
