"""Notices when the files behind a config may have changed.

It polls `stat` on those files alone. Change notifications come for a whole folder, and the SQLite database
beside the config would raise thousands a second; they also miss symlink swaps and some mounted volumes.
"""

import asyncio
import glob
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from pathlib import Path

from gateway.config.files import matching
from gateway.config.loader import wanted_by

_Snapshot = dict[str, list[tuple[object, ...]]]  # by glob pattern


def watch(sources: Callable[[], Sequence[Path]], interval: float = 0.2) -> AsyncGenerator[None, None]:
    """Yields after each change from this call on, once the files have been still for `interval` seconds.

    `sources` gives the running config's, the main file first. What that file names now is watched as well,
    so a new match for an `include` counts, and so does the repair of a file that has never yet loaded.
    """

    def named() -> list[str]:
        return [glob.escape(str(path)) for path in sources()]

    def wanted() -> list[str]:
        return [pattern for main in sources()[:1] for pattern in wanted_by(main)]

    async def changes(patterns: list[str], seen: _Snapshot) -> AsyncGenerator[None, None]:
        is_changing = False
        while True:
            await asyncio.sleep(interval)
            now = _snapshot([*named(), *patterns])
            differs = any(seen.get(pattern, state) != state for pattern, state in now.items())
            seen = now
            if is_changing and not differs:
                patterns = await asyncio.to_thread(wanted)
                seen = _snapshot(patterns) | seen
                yield
            is_changing = differs

    seen = _snapshot(named())
    patterns = wanted()
    return changes(patterns, _snapshot(patterns) | seen)


def _snapshot(patterns: Iterable[str]) -> _Snapshot:
    return {pattern: [_identity(path) for path in matching(pattern)] for pattern in set(patterns)}


def _identity(path: Path) -> tuple[object, ...]:
    try:
        status = path.stat()  # through symlinks, so a swapped one shows as another inode
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
