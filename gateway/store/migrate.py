"""Copying a SQLite store into an empty Redis namespace.

The file is only read. Until the copy is whole the namespace is marked as migrating, which no gateway opens.
So whatever a run finds under its own mark is its own unfinished copy, and it starts that again.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import apsw

from gateway.clock import SECOND, Clock
from gateway.config.model import StoreSettings
from gateway.ledger import Entry
from gateway.store.base import FORMAT_VERSION, StoreUnavailable, StoreUnusable, Transaction
from gateway.store.redis import RedisStore
from gateway.store.redis.link import MIGRATING, Link
from gateway.store.sqlite import file
from gateway.store.sqlite.ledgers import Ledgers
from gateway.store.sqlite.statements import Statements

_BATCH_ROWS = 1000
_BATCH_BYTES = 2**20
_PATIENCE = 30 * SECOND  # no caller is waiting, and a timeout would mean starting again


@dataclass(frozen=True, slots=True)
class Copied:
    records: int
    members: int
    entries: int


async def migrate(source: StoreSettings, url: str, clock: Clock) -> Copied:
    """Raises StoreUnusable if it cannot start, and StoreUnavailable if it is interrupted."""
    path = source.url.removeprefix("sqlite:")
    if path == source.url:
        raise StoreUnusable("store.url already names a Redis server; it must name the SQLite store to copy")
    if not Path(path).is_file():
        raise StoreUnusable(f"there is no store at {path} to copy; just change store.url")
    target = replace(source, url=url, timeout=max(source.timeout, _PATIENCE))
    mark = MIGRATING + os.fsencode(Path(path).resolve())

    with ExitStack() as stack:
        stack.callback(os.close, file.lock_stopped(path, "a migration"))
        db = stack.enter_context(closing(file.connect(path, source)))
        link = Link(target, migration=mark)
        await link.check()
        try:
            db.execute("BEGIN IMMEDIATE")  # keeps out an import, which does not take the lock
            ledgers = Ledgers(Statements(db))
            while ledgers.unpack_a_batch():
                pass
            await _claim(link, mark, target.namespace)
            copied = await _copy(db, RedisStore(link, target, clock))
            if await link.call("GET", link.format_key) != mark:
                raise StoreUnavailable(f"the store at {link.server} lost data during the copy")
            await link.call("SET", link.format_key, FORMAT_VERSION)
        except apsw.Error as error:
            raise StoreUnusable(f"cannot read {path}: {error}") from error
        finally:
            await link.close()
    return copied


async def _claim(link: Link, mark: bytes, namespace: str) -> None:
    is_own = await link.call("GET", link.format_key) == mark
    async for keys in link.scan(link.prefix):
        if state := [key for key in keys if key != link.format_key]:
            if not is_own:
                raise StoreUnusable(
                    f"the namespace {namespace} at {link.server} already holds a gateway's state. "
                    "If an earlier migration put it there, just change store.url; "
                    "otherwise choose another store.namespace"
                )
            await link.call("UNLINK", *state)
    await link.call("SET", link.format_key, mark)


async def _copy(db: apsw.Connection, store: RedisStore) -> Copied:
    async def copy(table: str, columns: str, write: Callable[..., None]) -> int:
        total = 0
        rows = db.execute(f"SELECT {columns}, expires FROM {table} WHERE expires > ?", (store.clock.now(),))
        for batch in _batches(rows):
            await store.transact(partial(_write_rows, write, batch))
            total += len(batch)
        return total

    return Copied(
        records=await copy("records", "key, value", Transaction.put),
        members=await copy("members", "key, member", Transaction.add),
        entries=await copy("entries", "key, stamp, weight", _enter),
    )


def _batches(rows: Iterator[tuple[Any, ...]]) -> Iterator[list[tuple[Any, ...]]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += len(row[1]) if isinstance(row[1], bytes) else 0
        if len(batch) == _BATCH_ROWS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _write_rows(write: Callable[..., None], rows: list[tuple[Any, ...]], tx: Transaction) -> None:
    for row in rows:
        write(tx, *row)


def _enter(tx: Transaction, key: str, stamp: int, weight: int, expires: int) -> None:
    tx.enter(Entry([key], stamp, weight, expires))
