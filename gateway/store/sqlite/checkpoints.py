"""Copying the write-ahead log into the database, without making requests wait for the disk."""

import threading
import time
from contextlib import closing, suppress

import apsw

from gateway.store.sqlite import file

_ROWS_BETWEEN = 30_000
_SECONDS_BETWEEN = 30  # a trickle of rows takes whole pages of the log with each commit
_LARGEST_LOG = 256 * 2**20
_FEW_PAGES = 200
_MOST_PASSES = 5


class Checkpoints:
    """A thread copies nearly all of it. The writer copies the last few pages, as the log only restarts when empty."""

    def __init__(self, path: str, writer: apsw.Connection) -> None:
        self._path = path
        self._writer = writer
        self._due_at_row, self._due_at = _ROWS_BETWEEN, time.monotonic() + _SECONDS_BETWEEN
        self._thread: threading.Thread | None = None
        self.limit_log(_LARGEST_LOG)

    def limit_log(self, size: int) -> None:
        """Where there is room for the largest, it is reached only if the thread falls behind."""
        self._writer.wal_autocheckpoint(min(size, _LARGEST_LOG) // self._writer.pragma("page_size"))
        self._writer.pragma("journal_size_limit", min(size, _LARGEST_LOG // 2))

    def after_commit(self, rows_written: int) -> None:
        if self._thread is None:
            if rows_written >= self._due_at_row or time.monotonic() >= self._due_at:
                self._thread = threading.Thread(target=self._copy_most, name="checkpoint")
                self._thread.start()
        elif not self._thread.is_alive():
            self._thread, self._due_at_row = None, rows_written + _ROWS_BETWEEN
            self._due_at = time.monotonic() + _SECONDS_BETWEEN
            with suppress(apsw.Error):  # the log is still whole, and a lasting fault will fail a commit
                self._writer.wal_checkpoint()

    def close(self) -> None:
        if self._thread:
            self._thread.join()

    def _copy_most(self) -> None:
        with suppress(apsw.Error), closing(file.connect_beside(self._path)) as db:
            db.pragma("schema_version")  # a connection opens the log at its first read
            before = 0
            for _ in range(_MOST_PASSES):
                _, copied = db.wal_checkpoint()
                if copied - before < _FEW_PAGES:
                    return
                before = copied
