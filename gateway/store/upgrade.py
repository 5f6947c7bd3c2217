"""Letting a store be written in the newest format.

Format 2 only adds shorter ways to write things, and all that format 1 wrote is still read. So an upgrade rewrites
nothing. It is one write, of the version, which makes releases that know only format 1 refuse the store.
"""

import os
from contextlib import ExitStack, closing
from pathlib import Path

import apsw

from gateway import keys
from gateway.config.model import StoreSettings
from gateway.store.base import ALIVE, FORMAT_VERSION, StoreUnusable
from gateway.store.redis.guess import unpack_record
from gateway.store.redis.link import Link
from gateway.store.sqlite import file


async def upgrade(settings: StoreSettings) -> int:
    """The format that it was in. Raises StoreUnusable, or StoreUnavailable if it is interrupted."""
    if settings.url.startswith("sqlite:"):
        return _upgrade_file(settings.url.removeprefix("sqlite:"), settings)
    link = Link(settings)
    await link.check()
    try:
        if (before := link.format) < FORMAT_VERSION:
            if old := await _older_gateways(link):
                raise StoreUnusable(
                    f"gateways of an older release are using the store ({', '.join(sorted(old))}); "
                    "replace them all first"
                )
            await link.call("SET", link.format_key, FORMAT_VERSION)
        return before
    finally:
        await link.close()


def _upgrade_file(path: str, settings: StoreSettings) -> int:
    if not Path(path).is_file():
        raise StoreUnusable(f"there is no store at {path}; a new one needs no upgrade")
    with ExitStack() as stack:
        stack.callback(os.close, file.lock_stopped(path, "an upgrade"))
        db = stack.enter_context(closing(file.connect(path, settings)))
        try:
            before: int = db.pragma("user_version")
            db.pragma("synchronous", "FULL")
            db.pragma("user_version", FORMAT_VERSION)
        except apsw.Error as error:
            raise StoreUnusable(f"cannot write to {path}: {error}") from error
    return before


async def _older_gateways(link: Link) -> set[str]:
    """A gateway reads the version only when it connects, so one that is running would not notice."""
    prefix, names = link.prefix + f"r:{keys.heartbeat('')}".encode(), set()
    async for found in link.scan(prefix):
        seconds, _ = await link.call("TIME")
        for key in found:
            record = unpack_record(await link.call("GET", key))
            if record and record[0] != ALIVE and record[1] > int(seconds) * 1000:
                names.add(key.removeprefix(prefix).decode())
    return names
