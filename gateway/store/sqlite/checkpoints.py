"""Copying the write-ahead log into the database, without making requests wait for the disk.

The log only starts again once all of it has been copied and synced, so writing must stop for the last few pages. A
thread does the rest first, in passes that get shorter, and leaves the writer almost nothing to copy or to sync.
"""

import os
import sys
import threading
import time
from contextlib import closing, suppress

import apsw

from gateway.store.sqlite import file

_PAGES_BETWEEN = 12_000
_SECONDS_BETWEEN = 30
# A log that has outgrown this is cut back, which stops writing for tens of milliseconds. So it is well above the usual.
_LOG_KEPT = 128 * 2**20
_LARGEST_LOG = 256 * 2**20
_FEW_PAGES = 100
_MOST_PASSES = 8
_NICENESS = 5  # a quarter of a core that requests want too, which is enough to keep up with them


class Checkpoints:
    def __init__(self, path: str, writer: apsw.Connection) -> None:
        self._path = path
        self._writer = writer
        self._due_at = time.monotonic() + _SECONDS_BETWEEN
        self._thread: threading.Thread | None = None
        self._descriptor: int | None = None
        self.limit_log(_LARGEST_LOG)

    def limit_log(self, size: int) -> None:
        """Where there is room for the largest, it is reached only if the thread falls behind."""
        self._writer.wal_autocheckpoint(min(size, _LARGEST_LOG) // self._writer.pragma("page_size"))
        self._writer.pragma("journal_size_limit", min(size, _LOG_KEPT))

    def after_commit(self) -> None:
        if self._thread is None:
            pages, _ = self._writer.status(apsw.SQLITE_DBSTATUS_CACHE_WRITE)
            if pages >= _PAGES_BETWEEN or time.monotonic() >= self._due_at:
                self._thread = threading.Thread(target=self._run_thread, name="checkpoint")
                self._thread.start()
        elif not self._thread.is_alive():
            self._thread, self._due_at = None, time.monotonic() + _SECONDS_BETWEEN
            self._writer.status(apsw.SQLITE_DBSTATUS_CACHE_WRITE, reset=True)
            with suppress(apsw.Error):  # the log is still whole, and a lasting fault will fail a commit
                self._copy_rest()

    def finish(self) -> None:
        if self._thread:
            self._thread.join()

    def close(self) -> None:
        """Only after the writer has closed: closing any descriptor of a file drops the process's locks on it."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _copy_rest(self) -> None:
        self._writer.wal_checkpoint()

    def _run_thread(self) -> None:
        if sys.platform == "linux":  # elsewhere it would apply to the whole process
            with suppress(OSError):
                os.nice(_NICENESS)
        self._copy_most()

    def _copy_most(self) -> None:
        with suppress(apsw.Error, OSError), closing(file.connect_beside(self._path)) as db:
            db.pragma("schema_version")  # a connection opens the log at its first read
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_RDWR)
            before = 0
            for _ in range(_MOST_PASSES):
                _, copied = db.wal_checkpoint()
                os.fsync(self._descriptor)  # which SQLite leaves to the pass that reaches the log's end
                if copied - before < _FEW_PAGES:
                    return
                before = copied


class GuestCheckpoints(Checkpoints):
    """For a tool beside a gateway, whose commits would otherwise keep the log from ever being empty."""

    def _run_thread(self) -> None:
        self._copy_most()  # with no requests to give way to

    def _copy_rest(self) -> None:
        self._copy_most()  # now that only the gateway adds to it
        with closing(file.connect_beside(self._path)) as db:
            db.execute("BEGIN IMMEDIATE")
            super()._copy_rest()
