"""A lasting link to one namespace on the primary: it replaces each connection that fails."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import Any

from hiredis import pack_command
from redis.asyncio import Connection
from redis.exceptions import AuthenticationError, NoScriptError, ReadOnlyError, RedisError

from gateway.config.model import StoreSettings
from gateway.store.base import FORMAT_VERSION, StoreUnavailable, StoreUnusable
from gateway.store.redis import scripts
from gateway.store.redis.pipeline import Pipeline
from gateway.store.redis.server import Server, execute

FORMAT = str(FORMAT_VERSION).encode()
MIGRATING = b"migrating from "  # in place of the format until a migration has finished

_RECONNECT_PAUSE = 0.05
_SENTINEL_POLL = 1.0

_pack: Any = pack_command  # its stub admits only commands of one word


class Link:
    def __init__(self, settings: StoreSettings, migration: bytes | None = None) -> None:
        """`migration` is the mark of an unfinished migration that this link may take up."""
        if not re.fullmatch(r"[^{}]+", settings.namespace):
            raise StoreUnusable("store.namespace must be some text without { or }")
        self.timeout = settings.timeout / 1000
        self.server = Server(settings.url, self.timeout)
        self.prefix = f"{{{settings.namespace}}}".encode()
        self.format_key = self.prefix + b"format"
        self._migration = migration
        self._silence: Exception | None = None  # set from a timeout until the server is heard from
        self._closed = False
        self._pipeline = self._start(pause=0)
        self._follower = asyncio.create_task(self._follow_sentinels()) if self.server.service else None

    async def check(self) -> None:
        """Raises StoreUnusable, and closes the link, unless the server answers."""
        try:
            await self.call("PING")
        except StoreUnavailable as error:
            await self.close()
            raise StoreUnusable(f"cannot use {error}") from None

    def fail_if_down(self) -> None:
        """While the server is silent, callers fail at once rather than each wait out the timeout."""
        if self._closed:
            raise StoreUnavailable("the store is closed")
        if self._silence:
            raise StoreUnavailable(self._describe(self._silence))

    def send(self, command: tuple[str | bytes | int, ...], answer: asyncio.Future[Any]) -> None:
        if self._silence or self._pipeline.failure:
            self.fail_if_down()
            self._pipeline = self._start(pause=0 if self._pipeline.connection else _RECONNECT_PAUSE)
        self._pipeline.send(_pack(command), answer)

    def call(self, *command: str | bytes | int) -> asyncio.Future[Any]:
        self.send(command, answer := asyncio.get_running_loop().create_future())
        return answer

    async def run(self, script: scripts.Script, keys: list[str], *arguments: bytes) -> Any:
        rest: list[str | bytes | int] = [1 + len(keys), self.prefix, *keys, *arguments]
        try:
            return await self.call(b"EVALSHA", script.digest, *rest)
        except NoScriptError:
            return await self.call(b"EVAL", script.source, *rest)

    async def scan(self, prefix: bytes) -> AsyncIterator[list[bytes]]:
        """The keys that start with a prefix, in batches. One may come twice."""
        pattern = re.sub(rb"[][*?\\]", rb"\\\g<0>", prefix) + b"*"
        cursor = None
        while cursor != b"0":
            cursor, keys = await self.call("SCAN", cursor or b"0", "MATCH", pattern, "COUNT", 1000)
            if keys:
                yield keys

    async def close(self) -> None:
        self._closed = True
        self._pipeline.end(RedisError("the store is closed"))
        if self._follower:
            self._follower.cancel()
        await asyncio.wait(filter(None, (self._pipeline.task, self._follower)))

    def _start(self, pause: float) -> Pipeline:
        connect = partial(self._connect, min(pause, self.timeout / 4))
        return Pipeline(connect, self.timeout, self._describe, self._ended)

    def _ended(self, failure: Exception) -> None:
        self._silence = failure if isinstance(failure, TimeoutError) else None
        if self._silence:
            self._pipeline = self._start(pause=0)

    async def _connect(self, pause: float) -> Connection:
        await asyncio.sleep(pause)
        connection = await self.server.connect()
        try:
            await execute(connection, "PERSIST", self.format_key)  # a harmless write, which a replica refuses
            await self._check_format(connection)
            for script in scripts.ALL:
                await execute(connection, "SCRIPT", "LOAD", script.source)
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        self._silence = None
        return connection

    async def _check_format(self, connection: Connection) -> None:
        while (found := await execute(connection, "GET", self.format_key)) is None:
            await execute(connection, "SET", self.format_key, FORMAT, "NX")
        if found in (FORMAT, self._migration):
            return
        text = found.decode(errors="replace")
        if found.startswith(MIGRATING):
            raise StoreUnusable(f"it is still {text}; run `sendgate migrate` on that store to finish")
        raise StoreUnusable(f"it is in format {text}, and this release reads format {FORMAT_VERSION}")

    async def _follow_sentinels(self) -> None:
        """A deposed primary goes on taking writes, which will be lost, until it hears of its successor."""
        while True:
            await asyncio.sleep(_SENTINEL_POLL)
            pipeline = self._pipeline
            if (connection := pipeline.connection) and not pipeline.failure:
                with suppress(RedisError, TimeoutError):
                    async with asyncio.timeout(self.timeout):
                        if await self.server.primary() != (connection.host, connection.port):
                            pipeline.end(RedisError("the Sentinels have named another primary"))

    def _describe(self, error: Exception) -> str:
        if isinstance(error, AuthenticationError):
            reason = "the user name or password is missing or wrong"
        elif isinstance(error, ReadOnlyError):
            reason = "it is a read-only replica, not the primary"
        else:
            reason = self.server.redact(str(error))
        return f"the store at {self.server}: {reason}"
