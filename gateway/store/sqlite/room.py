"""How far the file may grow, and a reserve beyond that for the writes that must not fail.

SQLite is told to stop short of the disk's end and of the limit on a file's size. Other programs can fill the disk too,
so the reserve there is held by a file, which is deleted when it is needed.
"""

import errno
import os
import resource
import shutil
from contextlib import suppress
from pathlib import Path

import apsw

from gateway.store.sqlite.checkpoints import Checkpoints

RESERVE_BYTES = 4 * 2**20

_NO_LIMIT = 2**43  # within the most pages that SQLite can count
_SMALLEST_LOG = 2**17


class Room:
    def __init__(self, path: str, db: apsw.Connection, checkpoints: Checkpoints) -> None:
        self._file, self._log, self._reserve = (_beside(path, end) for end in ("", "-wal", ".reserve"))
        self._db = db
        self._checkpoints = checkpoints
        self._page: int = db.pragma("page_size")
        self._capacity = _NO_LIMIT

    def fullness(self) -> float:
        """Also fits the write-ahead log to the room that there is."""
        limit = _file_size_limit()
        free = shutil.disk_usage(self._file.parent).free + _size(self._log) + _size(self._reserve)
        self._checkpoints.limit_log(log := max(_SMALLEST_LOG, min(free, limit) // 16))
        growth = max(0, free - RESERVE_BYTES - 2 * log)
        self._capacity = max(
            self._page, min(_size(self._file) + growth, limit - min(RESERVE_BYTES, limit // 10))
        )
        pages: int = self._db.pragma("page_count") - self._db.pragma("freelist_count")
        return pages * self._page / self._capacity

    def keep_reserve(self) -> None:
        self._db.pragma("max_page_count", self._capacity // self._page)
        if (
            not self._reserve.exists()
            and min(shutil.disk_usage(self._file.parent).free // 2, _file_size_limit()) > RESERVE_BYTES
        ):
            with suppress(OSError):
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))  # which no file system can compress

    def use_reserve(self) -> None:
        with suppress(OSError):
            self._reserve.unlink()
        with suppress(apsw.Error):
            self._db.pragma("max_page_count", _file_size_limit() // self._page)
            self._db.wal_checkpoint()  # so that the log starts again from its beginning


def make_room_to_open(path: str) -> None:
    """Even reading needs the write-ahead log's files, which a clean stop has removed."""
    reserve = _beside(path, ".reserve")
    with suppress(OSError):
        if shutil.disk_usage(reserve.parent).free < _SMALLEST_LOG:
            reserve.unlink()


def has_run_out(db: apsw.Connection, error: Exception) -> bool:
    return isinstance(error, apsw.FullError) or (
        isinstance(error, apsw.IOError) and db.system_errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
    )


def _beside(path: str, ending: str) -> Path:
    return Path(os.path.realpath(path) + ending)


def _file_size_limit() -> int:
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return limit if 0 <= limit < _NO_LIMIT else _NO_LIMIT


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
