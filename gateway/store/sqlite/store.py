"""Transactions on SQLite, committed in groups.

They run on the event loop: each is a few lookups in cached pages, cheaper than a hop to a thread. Those
of a group run back to back and share a commit, and none returns before it.
"""

import asyncio
import os
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import apsw

from gateway.clock import Clock, wall_time
from gateway.config.model import StoreSettings
from gateway.store.base import ROOM_AGAIN, Store, StoreFull, StoreUnavailable, StoreUnusable, T, Transaction
from gateway.store.group import Group
from gateway.store.sqlite import file
from gateway.store.sqlite.checkpoints import Checkpoints, GuestCheckpoints
from gateway.store.sqlite.room import Room, has_run_out, make_room_to_open
from gateway.store.sqlite.tables import SqliteTransaction, Tables, count_members

# An index on expiry would double the cost of every write, so the sweep walks the tables instead. It looks
# at several rows for each one added, which bounds the expired share of the file.
_SWEEP_ROWS_PER_ADDED = 3
_SWEEP_STEP = 1000
_PRIMARY_KEYS = {"records": "rowid", "members": "key, member", "entries": "key, stamp"}

_TURNS_PER_COMMIT = 32  # at most

_Member = tuple[Callable[[Transaction], Any], asyncio.Future[Any]]

_GUEST_CACHE_KIB = 8192  # holds the pages of an import's batch from its reads to its commit


class SqliteStore(Store):
    shared = False

    def __init__(self, settings: StoreSettings, clock: Clock, *, exclusive: bool = True) -> None:
        self.clock = clock
        self._path = settings.url.removeprefix("sqlite:")
        if self._path != file.MEMORY:
            make_room_to_open(self._path)
        self._db = file.connect(self._path, settings, self._count_wait)
        try:
            self._lock = file.lock(self._path) if exclusive and self._path != file.MEMORY else None
        except StoreUnusable:
            self._db.close()
            raise
        if not exclusive:
            self._db.pragma("cache_size", -_GUEST_CACHE_KIB)
        self._format: int = self._db.pragma("user_version")
        self._tables = Tables(self._db)
        self._execute = self._tables.sql.execute
        checkpoints = Checkpoints if exclusive else GuestCheckpoints
        self._checkpoints = checkpoints(self._path, self._db) if self._path != file.MEMORY else None
        self._room = (
            Room(self._path, self._db, self._checkpoints) if self._checkpoints and exclusive else None
        )
        self._loop = asyncio.get_running_loop()
        self._group = Group(self._commit, _TURNS_PER_COMMIT if self._checkpoints else 1)
        self._file_version = 0
        self._swept_to: dict[str, tuple[object, ...]] = {}

    def _count_wait(self) -> None:
        self.lock_waits += 1

    async def transact(self, decide: Callable[[Transaction], T]) -> T:
        outcome: asyncio.Future[T] = self._loop.create_future()
        self._group.join((decide, outcome))
        return await outcome

    def _commit(self, group: list[_Member], tries: int = 2) -> None:
        try:
            self._begin()
            decided = self._decide(group)
            self._tables.flush()
            self._execute("COMMIT")
            self._file_version = self._db.data_version()
        except Exception as error:
            is_out_of_room = has_run_out(self._db, error)
            # The whole group is undone: its later transactions may have read what its earlier ones wrote.
            self._tables.discard()
            with suppress(apsw.Error):  # SQLite may have rolled back already
                self._execute("ROLLBACK")
            if is_out_of_room and self._room:
                self.is_full = True
                self._room.use_reserve()
                if tries > 1:
                    self._commit(group, tries - 1)
                    return
            kind = StoreFull if is_out_of_room else StoreUnavailable
            for _, outcome in group:
                if not outcome.done():
                    outcome.set_exception(kind(str(error)) if isinstance(error, apsw.Error) else error)
            return
        for outcome, result in decided:
            if not outcome.done():
                outcome.set_result(result)
        if self._checkpoints:
            self._checkpoints.after_commit()

    def _begin(self) -> None:
        self._execute("BEGIN IMMEDIATE")
        if self._db.data_version() != self._file_version:  # an import has written to the file
            self._tables.discard()

    def _decide(self, group: list[_Member]) -> list[tuple[asyncio.Future[Any], Any]]:
        """The results of those that succeed, which may not be told before the commit."""
        tables, decided = self._tables, []
        for decide, outcome in group:
            if outcome.done():
                continue
            tx = SqliteTransaction(self.clock.now(), self.is_full, self._format, tables=tables)
            try:
                decided.append((outcome, decide(tx)))
            except apsw.Error:
                raise
            except Exception as error:
                outcome.set_exception(error)
            else:
                tables.apply(tx)
        return decided

    async def members(
        self, key: str, *, after: str = "", before: str = "", limit: int, reverse: bool = False
    ) -> list[str]:
        return await self.transact(
            lambda tx: self._tables.members(key, after, before, limit, reverse, tx.now)
        )

    async def count(self, key: str) -> int:
        if self._path == file.MEMORY:
            return await self.transact(lambda tx: self._tables.count(key, tx.now))
        now = self.clock.now()

        def count_apart() -> int:
            with closing(file.connect_beside(self._path)) as reader:
                return count_members(reader, key, now)

        try:
            return await asyncio.to_thread(count_apart)
        except apsw.Error as error:
            raise StoreUnavailable(str(error)) from error

    async def prolong(self, prefix: str, extra: int) -> None:
        await self.transact(lambda tx: self._tables.ledgers.prolong(prefix, extra, tx.now))

    async def time(self) -> int:
        return wall_time()

    async def sweep(self) -> None:
        while await self.transact(lambda tx: self._tables.ledgers.unpack_a_batch()):
            pass
        for table in _PRIMARY_KEYS:
            added = max(0, self._tables.sql.growth.pop(table, 0))
            for _ in range(1 + added * _SWEEP_ROWS_PER_ADDED // _SWEEP_STEP):
                if await self.transact(partial(self._sweep_step, table)):
                    break

    def _sweep_step(self, table: str, tx: Transaction) -> bool:
        """Whether it reached the table's end."""
        key = _PRIMARY_KEYS[table]
        width = key.count(",") + 1
        marks = ", ".join("?" * width)
        start = self._swept_to.pop(table, (0,) * width)  # a number sorts before all text
        end = self._execute(
            f"SELECT {key} FROM {table} WHERE ({key}) >= ({marks}) ORDER BY {key} LIMIT 1 OFFSET {_SWEEP_STEP}",
            start,
        ).fetchone()
        self._execute(
            f"DELETE FROM {table} WHERE ({key}) >= ({marks}) AND ({key}) < ({marks}) AND expires <= ?",
            (*start, *(end or (b"",) * width), tx.now),  # a blob sorts after all text
        )
        if end:
            self._swept_to[table] = end
        return end is None

    async def check_room(self) -> float:
        if self._room is None:
            return 0
        try:
            fullness = self._room.fullness()
            self.is_full = fullness >= (ROOM_AGAIN if self.is_full else 1)
            if self.is_full:
                self._room.use_reserve()
            else:
                self._room.keep_reserve()
        except (apsw.Error, OSError) as error:
            raise StoreUnavailable(str(error)) from error
        return fullness

    async def close(self) -> None:
        self._group.run_now()
        if self._checkpoints:
            self._checkpoints.finish()
        self._db.close()
        if self._checkpoints:
            self._checkpoints.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
