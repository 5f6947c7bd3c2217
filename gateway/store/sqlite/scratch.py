"""The SQLite store without durability, which would take half of a replay's time."""

from collections.abc import Callable
from pathlib import Path

import apsw

from gateway.clock import Clock
from gateway.config.model import StoreSettings
from gateway.store.base import StoreUnavailable, T, Transaction
from gateway.store.sqlite.store import SqliteStore
from gateway.store.sqlite.tables import SqliteTransaction

_CACHE_KIB = 65536
_TRANSACTIONS_PER_FLUSH = 256


class ScratchStore(SqliteStore):
    """One transaction that is never committed. Pages go to the file only when the cache is full."""

    def __init__(self, file: Path | None, clock: Clock) -> None:
        super().__init__(StoreSettings(f"sqlite:{file or ':memory:'}", Path()), clock, exclusive=False)
        self._execute("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN").fetchall()
        self._db.pragma("cache_size", -_CACHE_KIB)
        self._transactions = 0

    async def transact(self, decide: Callable[[Transaction], T]) -> T:
        tx = SqliteTransaction(self.clock.now(), format=1, tables=self._tables)  # the quicker to write
        self._transactions += 1
        try:
            result = decide(tx)
            self._tables.apply(tx)
            if self._transactions % _TRANSACTIONS_PER_FLUSH == 0:
                self._tables.flush()
        except apsw.Error as error:
            raise StoreUnavailable(str(error)) from error
        return result

    async def count(self, key: str) -> int:
        return self._tables.count(key, self.clock.now())
