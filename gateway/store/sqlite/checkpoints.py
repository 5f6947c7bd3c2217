"""Copying the write-ahead log into the database, without making requests wait for the disk."""

import sqlite3
import threading
from contextlib import closing, suppress

_ROWS_BETWEEN = 30_000
_FEW_PAGES = 200
_MOST_PASSES = 5
_CHECKPOINT = "PRAGMA wal_checkpoint(PASSIVE)"


class Checkpoints:
    """A thread copies nearly all of it. The writer copies the last few pages, as the log only restarts when empty."""

    def __init__(self, path: str, writer: sqlite3.Connection) -> None:
        self._path = path
        self._writer = writer
        self._due_at_row = _ROWS_BETWEEN
        self._thread: threading.Thread | None = None
        writer.execute("PRAGMA wal_autocheckpoint = 65536")  # pages; only reached if the thread falls behind
        writer.execute(f"PRAGMA journal_size_limit = {128 * 2**20}")

    def after_commit(self, rows_written: int) -> None:
        if self._thread is None:
            if rows_written >= self._due_at_row:
                self._thread = threading.Thread(target=self._copy_most, name="checkpoint")
                self._thread.start()
        elif not self._thread.is_alive():
            self._thread, self._due_at_row = None, rows_written + _ROWS_BETWEEN
            with suppress(sqlite3.Error):  # the log is still whole, and a lasting fault will fail a commit
                self._writer.execute(_CHECKPOINT).fetchone()

    def close(self) -> None:
        if self._thread:
            self._thread.join()

    def _copy_most(self) -> None:
        with suppress(sqlite3.Error), closing(sqlite3.connect(self._path)) as db:
            before = 0
            for _ in range(_MOST_PASSES):
                _, _, copied = db.execute(_CHECKPOINT).fetchone()
                if copied - before < _FEW_PAGES:
                    return
                before = copied
