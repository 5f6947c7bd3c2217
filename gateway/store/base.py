"""The store's whole interface: three kinds of thing, and one atomic operation over them.

- A *record* is bytes under a key.
- A *set* is text members under a key, in lexical order: an index, or a queue.
- A *ledger* is weighted entries under a key (see `gateway.ledger`).

Each has a moment at which it expires. From then on a record or member is gone, and an entry may be.

`transact` runs a plain function against a `Transaction`, and applies what it wrote only if everything it
read still holds. SQLite runs the function once, under its write lock. Redis runs it on a guess, checks the
guess and writes in one script, and runs it again on the truth if the guess was wrong. So the function must
have no effect beyond the transaction, and every rule about messages is written once, in Python.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from msgspec import Struct

from gateway.clock import Clock
from gateway.ledger import Charge, Entry, Fit

T = TypeVar("T")

# A store keeps the format that it was made in, until it is upgraded (see `upgrade.py`).
FORMATS = (1, 2)
FORMAT_VERSION = FORMATS[-1]
ALIVE = b"reads format %d" % FORMAT_VERSION  # a gateway's heartbeat
ROOM_AGAIN = 0.95  # a store that was full takes new work again below this share of its room


class StoreUnavailable(Exception):
    """The store did not confirm an operation. Trying again later may work."""


class Unconfirmed(StoreUnavailable):
    """A transaction's writes were sent and no answer came, so they may have been made."""

    def __init__(self, reason: str, result: object) -> None:
        super().__init__(reason)
        self.result = result  # what the transaction would have returned


class StoreFull(StoreUnavailable):
    """There was no room, and nothing was written."""


class StoreUnusable(Exception):
    """The store cannot be opened as configured. The text tells the operator what to do."""


class Transaction(Struct, eq=False):
    """Reads of records see this transaction's own writes. Reads of sets and ledgers see the state before it."""

    now: int
    is_store_full: bool = False  # it writes to the store's reserve, so it must take on no new work
    format: int = FORMAT_VERSION  # the newest in which it may write
    records: dict[str, tuple[bytes, int] | None] = {}  # value and expiry, or None to delete
    members: dict[tuple[str, str], int | None] = {}  # expiry, or None to remove
    # Applied in this order.
    folds: list[tuple[str, str]] = []
    clears: list[tuple[str, int]] = []
    entries: list[Entry] = []

    def get(self, key: str) -> bytes | None:
        if key in self.records:
            written = self.records[key]
            return written[0] if written else None
        return self._read(key)

    def get_many(self, keys: Collection[str]) -> dict[str, bytes]:
        """The records that exist."""
        if len(keys) < 4 or not self.records.keys().isdisjoint(keys):
            return {key: value for key in keys if (value := self.get(key)) is not None}
        return self._read_many(keys)

    @abstractmethod
    def fronts(self, keys: Collection[str]) -> dict[str, list[str]]:
        """The first two members of each set that has any."""

    @abstractmethod
    def measure(self, charge: Charge) -> Fit:
        """Only which ledgers are `full` is certain inside the transaction. The rest is filled in by its end."""

    def put(self, key: str, value: bytes, expires: int) -> None:
        self.records[key] = (value, expires)

    def delete(self, key: str) -> None:
        self.records[key] = None

    def add(self, key: str, member: str, expires: int) -> None:
        self.members[key, member] = expires

    def remove(self, key: str, member: str) -> None:
        self.members[key, member] = None

    def enter(self, entry: Entry) -> None:
        self.entries.append(entry)

    def clear(self, ledger: str, through: int) -> None:
        """Drop a ledger's entries stamped at or before `through`."""
        self.clears.append((ledger, through))

    def fold(self, source: str, target: str) -> None:
        """Move one ledger's entries into another."""
        self.folds.append((source, target))

    @abstractmethod
    def _read(self, key: str) -> bytes | None: ...

    @abstractmethod
    def _read_many(self, keys: Collection[str]) -> dict[str, bytes]: ...


class Store(ABC):
    """Every method raises StoreUnavailable, and no driver's error, when the store fails."""

    clock: Clock
    shared: bool  # other gateways may be using it too
    lock_waits = 0  # how often it has had to wait for another process
    is_full = False  # from when a write finds no room, until `check_room` finds some
    is_joined = True  # False if it was down at the start: it then serves only the task that is `joining` it

    @abstractmethod
    async def transact(self, decide: Callable[[Transaction], T]) -> T:
        """Returns once the writes are durable. If `decide` raises, nothing is written."""

    @abstractmethod
    async def members(
        self, key: str, *, after: str = "", before: str = "", limit: int, reverse: bool = False
    ) -> list[str]:
        """Part of a set, between two exclusive bounds; an empty bound is no bound."""

    @abstractmethod
    async def count(self, key: str) -> int:
        """The size of a set. It may take time in proportion, but does not hold up other work."""

    @abstractmethod
    async def prolong(self, prefix: str, extra: int) -> None:
        """Keep what is stored in every ledger whose key has this prefix for `extra` longer."""

    @abstractmethod
    async def time(self) -> int:
        """The time that all users of this store agree on."""

    @abstractmethod
    async def sweep(self) -> None:
        """Reclaim the space of some of what has expired. Called about once a second."""

    @abstractmethod
    async def check_room(self) -> float:
        """The share of its room that is in use, or 0 if it has no limit. Called about once a second."""

    def joining(self) -> AbstractContextManager[None]:
        """Lets this task use a store that is not joined. It is joined once the block ends without an error."""
        return nullcontext()

    async def warnings(self) -> list[str]:
        """Settings of the store's own that could lose state."""
        return []

    @abstractmethod
    async def close(self) -> None: ...

    async def get(self, key: str) -> bytes | None:
        return await self.transact(lambda tx: tx.get(key))
