"""Notices when the files behind a config may have changed.

It polls `stat` on those files alone. Change notifications come for a whole folder, and the SQLite database
beside the config would raise thousands a second; they also miss symlink swaps and some mounted volumes.
"""

import asyncio
import glob
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from gateway.config.files import matching
from gateway.config.loader import wanted_by

_Snapshot = dict[str, list[tuple[object, ...]]]  # by glob pattern


class Watcher:
    """`sources` gives the running config's files, the main one first.

    What that file names now is watched as well, so a new match for an `include` counts, and so does the repair of a
    file that has never yet loaded.
    """

    def __init__(self, sources: Callable[[], Sequence[Path]]) -> None:
        self._sources = sources
        self._is_changing = False
        seen = _snapshot(self._named())
        self._patterns = self._wanted()
        self._seen = _snapshot(self._patterns) | seen

    async def poll(self) -> bool:
        """True once for each change, at the first poll that finds the files still again."""
        before, self._seen = self._seen, _snapshot([*self._named(), *self._patterns])
        was_changing = self._is_changing
        self._is_changing = any(before.get(pattern, state) != state for pattern, state in self._seen.items())
        if self._is_changing or not was_changing:
            return False
        self._patterns = await asyncio.to_thread(self._wanted)
        self._seen = _snapshot(self._patterns) | self._seen
        return True

    def _named(self) -> list[str]:
        return [glob.escape(str(path)) for path in self._sources()]

    def _wanted(self) -> list[str]:
        return [pattern for main in self._sources()[:1] for pattern in wanted_by(main)]


def _snapshot(patterns: Iterable[str]) -> _Snapshot:
    return {pattern: [_identity(path) for path in matching(pattern)] for pattern in set(patterns)}


def _identity(path: Path) -> tuple[object, ...]:
    try:
        status = path.stat()  # through symlinks, so a swapped one shows as another inode
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
