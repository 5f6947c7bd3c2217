"""What this gateway last knew of the store. It only feeds guesses, so being wrong costs a round trip."""

from collections import OrderedDict
from typing import Generic, TypeVar

from gateway.ledger import Charge

V = TypeVar("V")

_OVERHEAD = 300  # bytes that Python spends on an item besides its text
_FULL_LEDGERS_KEPT = 10_000


class Recent(Generic[V]):
    """The most recently used values, up to a number of bytes.

    A write is assumed as soon as it is sent, so concurrent updates of one key form a chain, each guessing
    the one before. If the first guessed wrong they all fail, and all bring back the same truth. Only the
    first may `correct` the value: the others would undo the new chain that its second run has begun.
    """

    def __init__(self, capacity: int) -> None:
        self._items: OrderedDict[str, tuple[V, int, int]] = OrderedDict()  # value, size, when corrected
        self._room = capacity
        self._largest = capacity // 64

    def __len__(self) -> int:
        return len(self._items)

    def get(self, key: str) -> V | None:
        if item := self._items.get(key):
            self._items.move_to_end(key)
            return item[0]
        return None

    def assume(self, key: str, value: V, size: int, corrected: int = 0) -> None:
        items = self._items
        if old := items.pop(key, None):
            self._room += old[1]
            corrected = corrected or old[2]
        size += len(key) + _OVERHEAD
        if size <= self._largest:
            items[key] = (value, size, corrected)
            self._room -= size
            while self._room < 0:
                self._room += items.popitem(last=False)[1][1]

    def correct(self, key: str, value: V, size: int, asked: int, latest: int) -> None:
        """`asked` is the number of the script that brought this truth, and `latest` of the last one sent."""
        item = self._items.get(key)
        if item is None or item[2] < asked:
            self.assume(key, value, size, latest)


class Memory:
    def __init__(self) -> None:
        self.records: Recent[tuple[bytes | None, int]] = Recent(32 * 2**20)  # with its expiry
        self.fronts: Recent[list[str]] = Recent(4 * 2**20)
        self.full: dict[str, tuple[Charge, int]] = {}  # what a ledger refused, and when that will fit
        self.scripts_sent = 0

    def note_fit(self, charge: Charge, full: dict[str, int]) -> None:
        """For a charge on one ledger."""
        self.full.pop(key := charge.keys[0], None)
        if full:
            self.full[key] = (charge, full[key])
            if len(self.full) > _FULL_LEDGERS_KEPT:
                del self.full[next(iter(self.full))]
