"""What this gateway last knew of the store. It only feeds guesses, so being wrong costs a round trip."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from gateway.ledger import Charge

V = TypeVar("V")

Record = tuple[bytes, int] | None  # its value and its expiry, if it exists

_OVERHEAD = 250  # bytes that Python spends on an item besides its value
_FULL_LEDGERS_KEPT = 10_000


class Recent(Generic[V]):
    """The most recently used values, up to about a number of bytes.

    They are in two generations, so that no order need be kept. When the young one has had half of the bytes put
    in it, it takes the old one's place.

    A write is assumed as soon as it is sent, so concurrent updates of one key form a chain, each guessing
    the one before. If the first guessed wrong they all fail, and all bring back the same truth. Only the
    first may `correct` the value: the others would undo the new chain that its second run has begun.
    """

    def __init__(self, capacity: int, size_of: Callable[[V], int]) -> None:
        self._young: dict[str, V] = {}
        self._old: dict[str, V] = {}
        self._corrected: dict[str, int] = {}  # when
        self._size_of = size_of
        self._room = self._half = capacity // 2

    def __bool__(self) -> bool:
        return bool(self._young)

    def get(self, key: str, otherwise: V) -> V:
        if key in self._young:
            return self._young[key]
        if key not in self._old:
            return otherwise
        value = self._old[key]
        self.assume({key: value}, self._size_of(value))
        return value

    def assume(self, values: Mapping[str, V], size: int) -> None:
        if self._room < _OVERHEAD * len(self._young):
            self._young, self._old, self._corrected, self._room = {}, self._young, {}, self._half
        self._young.update(values)
        self._room -= size

    def correct(self, key: str, value: V, asked: int, latest: int) -> None:
        """`asked` is the number of the transaction that brought this truth, and `latest` of the last one sent."""
        if self._corrected.get(key, 0) < asked:
            self.assume({key: value}, self._size_of(value))
            self._corrected[key] = latest


class Memory:
    def __init__(self) -> None:
        self.records: Recent[Record] = Recent(32 * 2**20, lambda record: len(record[0]) if record else 0)
        self.fronts: Recent[list[str] | None] = Recent(4 * 2**20, lambda front: sum(map(len, front or ())))
        self.full: dict[str, tuple[Charge, int]] = {}  # what a ledger refused, and when that will fit
        self.transactions_sent = 0

    def note_fit(self, charge: Charge, full: dict[str, int]) -> None:
        """For a charge on one ledger."""
        self.full.pop(key := charge.keys[0], None)
        if full:
            self.full[key] = (charge, full[key])
            if len(self.full) > _FULL_LEDGERS_KEPT:
                del self.full[next(iter(self.full))]
