"""Creating, checking and locking the database file.

APSW brings its own SQLite. The system's may be older than 3.51.3, which can lose a commit that races a checkpoint.
"""

import fcntl
import os
import time
from collections.abc import Callable
from pathlib import Path

import apsw

from gateway.clock import SECOND
from gateway.config.model import StoreSettings
from gateway.store.base import FORMAT_VERSION, FORMATS, StoreUnusable

MEMORY = ":memory:"

# Small, because a commit that has split a page walks the whole cache. The system's cache holds the rest of the file.
_CACHE_KIB = 2048
_THREADS_PATIENCE = 5 * SECOND
_BETWEEN_TRIES = 0.0005  # seconds
_APPLICATION_ID = int.from_bytes(b"Sgat")
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    -- With row ids, so that looking for a key never reads another record's value, which may be megabytes.
    CREATE TABLE IF NOT EXISTS records (key TEXT NOT NULL UNIQUE, expires INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS members (
        key TEXT, member TEXT, expires INTEGER NOT NULL, PRIMARY KEY (key, member)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS entries (
        key TEXT, stamp INTEGER, weight INTEGER NOT NULL, expires INTEGER NOT NULL, PRIMARY KEY (key, stamp)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS batches (
        id INTEGER PRIMARY KEY, stamp INTEGER NOT NULL, weight INTEGER NOT NULL, expires INTEGER NOT NULL,
        keys TEXT NOT NULL
    );
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


def connect(
    path: str, settings: StoreSettings, on_wait: Callable[[], None] = lambda: None
) -> apsw.Connection:
    """`on_wait` hears each time that another process has the lock."""
    try:
        if path != MEMORY and not os.path.exists(path):  # noqa: PTH110
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).touch(mode=0o600)
        db = apsw.Connection(path)
    except (OSError, apsw.Error) as error:
        raise StoreUnusable(f"cannot open the store {path}: {error}") from error
    try:
        db.set_busy_handler(_keep_trying(settings.timeout, on_wait))
        db.config(apsw.SQLITE_DBCONFIG_ENABLE_QPSG, 1)  # or a statement is planned again for each LIMIT
        is_new = _check_format(db, path)
        db.pragma("journal_mode", "WAL")
        db.pragma("synchronous", "FULL" if settings.durability == "power" else "NORMAL")
        db.pragma("cache_size", -_CACHE_KIB)
        db.pragma("secure_delete", "FAST")
        if is_new:
            db.execute(_SCHEMA)
    except apsw.Error as error:
        db.close()
        raise StoreUnusable(f"cannot use {path} as the store: {error}") from error
    except StoreUnusable:
        db.close()
        raise
    return db


def _keep_trying(timeout: int, on_wait: Callable[[], None]) -> Callable[[int], bool]:
    """SQLite's own waits grow to 100 ms, and would miss the short gaps between an import's batches."""
    deadline = 0.0

    def wait(tries: int) -> bool:
        nonlocal deadline
        if tries == 0:
            deadline = time.monotonic() + timeout / SECOND
            on_wait()
        time.sleep(_BETWEEN_TRIES)
        return time.monotonic() < deadline

    return wait


def connect_beside(path: str) -> apsw.Connection:
    """For a thread, while the store has the file open."""
    db = apsw.Connection(path, flags=apsw.SQLITE_OPEN_READWRITE)
    db.set_busy_timeout(_THREADS_PATIENCE)
    return db


def _check_format(db: apsw.Connection, path: str) -> bool:
    """Whether the file is still empty."""
    if not db.execute("SELECT count(*) FROM sqlite_master").get:
        return True
    if db.pragma("application_id") != _APPLICATION_ID:
        raise StoreUnusable(f"{path} is another program's database; point store.url at a file of its own")
    if (version := db.pragma("user_version")) not in FORMATS:
        raise StoreUnusable(
            f"{path} is in format {version}, and this release reads up to format {FORMAT_VERSION}"
        )
    return False


def lock(path: str) -> int:
    """Claim the file for one gateway, until the returned descriptor is closed or the process dies."""
    try:
        descriptor = os.open(f"{os.path.realpath(path)}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise StoreUnusable(f"cannot lock the store {path}: {error}") from error
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        holder = os.read(descriptor, 32).decode(errors="replace")
        os.close(descriptor)
        raise StoreUnusable(
            f"another gateway (process {holder}) is already using {path}; "
            "stop it, or set store.url to a Redis server to run several"
        ) from None
    os.ftruncate(descriptor, 0)
    os.write(descriptor, str(os.getpid()).encode())
    return descriptor


def lock_stopped(path: str, purpose: str) -> int:
    """`lock`, for a command that cannot work beside a gateway."""
    try:
        return lock(path)
    except StoreUnusable as error:
        reason = str(error).partition("; ")[0]
        raise StoreUnusable(f"{reason}; the gateway must be stopped for {purpose}") from None
