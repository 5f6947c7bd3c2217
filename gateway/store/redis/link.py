"""A lasting link to one namespace on the primary: it replaces each connection that fails.

A cluster's redirects are all followed in one way: by a new connection, made once the slot is at rest on one node.
To take up an ASK sooner would gain nothing, as the other node refuses a script whose keys are not all there.
"""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import (
    AuthenticationError,
    ClusterDownError,
    MovedError,
    NoScriptError,
    ReadOnlyError,
    RedisError,
    ResponseError,
)

from gateway.config.model import StoreSettings
from gateway.store.base import FORMAT_VERSION, FORMATS, StoreUnavailable, StoreUnusable
from gateway.store.redis import scripts
from gateway.store.redis.pipeline import REDIRECTS, Command, Pipeline, Redirected, pack
from gateway.store.redis.replication import NotReplicated, Replication
from gateway.store.redis.server import Server, execute, is_misconfigured

MIGRATING = b"migrating from "  # in place of the format until a migration has finished

_FORMATS = {b"%d" % version: version for version in FORMATS}
_RECONNECT_PAUSE = 0.05
_SENTINEL_POLL = 1.0
_SLOT_POLL = 0.1


class Link:
    def __init__(self, settings: StoreSettings, migration: bytes | None = None) -> None:
        """`migration` is the mark of an unfinished migration that this link may take up."""
        if not re.fullmatch(r"[^{}]+", settings.namespace):
            raise StoreUnusable("store.namespace must be some text without { or }")
        self.timeout = settings.timeout / 1000
        self.server = Server(settings.url, self.timeout, settings.namespace)
        self.hash_tag = f"{{{settings.namespace}}}"
        self.prefix = self.hash_tag.encode()
        self.format_key = self.prefix + b"format"
        self.format = 0  # until the server has said
        self._migration = migration
        self._silence: Exception | None = None  # set from a timeout until the server can be used again
        self._obstacle: Exception | None = None  # the redirect that a connection being made is waiting out
        self.knows_flags = True
        self._replication = None
        if settings.durability == "replicated":
            self._replication = Replication(settings.replicas, self.prefix, settings.timeout, self._current)
        self._closed = False
        self._pipeline = self._start(pause=0)
        self._follower = asyncio.create_task(self._follow_sentinels()) if self.server.service else None

    async def check(self, *, may_be_down: bool = False) -> bool:
        """Whether the server answers. Raises StoreUnusable, and closes the link, if it must and does not."""
        pipeline = self._pipeline
        try:
            await self.call("PING")
        except StoreUnavailable as error:
            if may_be_down and not is_misconfigured(pipeline.failure):
                return False
            await self.close()
            raise StoreUnusable(f"cannot use {error}") from None
        return True

    def fail_if_down(self) -> None:
        """While the server is silent, callers fail at once rather than each wait out the timeout."""
        if self._closed:
            raise StoreUnavailable("the store is closed")
        if self._silence:
            raise StoreUnavailable(self._describe(self._silence))

    def send(self, script_call: Command, answer: asyncio.Future[Any]) -> None:
        """Once. If the answer is NoScriptError or Redirected, nothing ran, and `run` will see it through."""
        if self._replication:
            self._replication.send(pack(script_call), answer)
        else:
            self._current().send(pack(script_call), answer)

    def text_of(self, script: scripts.Script) -> scripts.Text:
        return script.with_flags if self.knows_flags else script.plain

    async def run(self, script: scripts.Script, words: Command) -> Any:
        name: Command = b"EVALSHA", self.text_of(script).digest
        deadline = time.monotonic() + self.timeout
        while True:
            answer = asyncio.get_running_loop().create_future()
            self.send(name + words, answer)
            try:
                return await answer
            except NoScriptError:
                name = b"EVAL", self.text_of(script).source
            except Redirected:
                if time.monotonic() > deadline:
                    raise

    def call(self, *command: str | bytes | int) -> asyncio.Future[Any]:
        """A plain command, which waits for no replica."""
        self._current().send(pack(command), answer := asyncio.get_running_loop().create_future())
        return answer

    async def scan(self, prefix: bytes) -> AsyncIterator[list[bytes]]:
        """The keys that start with a prefix, in batches. One may come twice."""
        pattern = re.sub(rb"[][*?\\]", rb"\\\g<0>", prefix) + b"*"
        pipeline, cursor = self._current(), None
        while cursor != b"0":
            cursor, keys = await self.call("SCAN", cursor or b"0", "MATCH", pattern, "COUNT", 1000)
            if keys:
                yield keys
        await self.call("EXISTS", self.prefix)  # SCAN itself is never redirected
        if self._pipeline is not pipeline:
            raise StoreUnavailable(self._describe(RedisError("the connection changed during a scan")))

    async def notice_upgrade(self) -> None:
        if self.format < FORMAT_VERSION:
            self.format = _FORMATS.get(await self.call("GET", self.format_key), self.format)

    async def close(self) -> None:
        self._closed = True
        self._pipeline.end(RedisError("the store is closed"))
        if self._follower:
            self._follower.cancel()
        await asyncio.wait(filter(None, (self._pipeline.task, self._follower)))

    def _current(self) -> Pipeline:
        if self._silence or self._pipeline.failure:
            self.fail_if_down()
            self._pipeline = self._start(pause=0 if self._pipeline.connection else _RECONNECT_PAUSE)
        return self._pipeline

    def _start(self, pause: float) -> Pipeline:
        connect = partial(self._connect, min(pause, self.timeout / 4))
        return Pipeline(connect, self.timeout, self._describe, self._ended)

    def _ended(self, failure: Exception) -> None:
        is_slow_to_fail = isinstance(failure, TimeoutError | NotReplicated)
        self._silence = (self._obstacle or failure) if is_slow_to_fail else None
        self._obstacle = None
        if self._silence:
            self._pipeline = self._start(pause=0)

    async def _connect(self, pause: float) -> Connection:
        await asyncio.sleep(pause)
        while True:
            connection = await self.server.connect()
            try:
                await self._prepare(connection)
            except BaseException as error:
                await connection.disconnect(nowait=True)
                if isinstance(error, MovedError) and not self.server.is_cluster:
                    raise StoreUnusable("it is a node of a cluster; write redis+cluster://") from None
                if not isinstance(error, REDIRECTS):
                    raise
                self._obstacle = error
                await asyncio.sleep(_SLOT_POLL)
            else:
                self._silence = self._obstacle = None
                return connection

    async def _prepare(self, connection: Connection) -> None:
        # A harmless write to a key that never exists. A replica refuses it, and so does a slot that is being moved.
        await execute(connection, "PERSIST", self.prefix)
        await self._check_format(connection)
        try:
            await execute(connection, "SCRIPT", "LOAD", scripts.COUNT.with_flags.source)
            self.knows_flags = True
        except ResponseError as error:
            if "near '#'" not in str(error):
                raise
            self.knows_flags = False
        for script in scripts.ALL:
            await execute(connection, "SCRIPT", "LOAD", self.text_of(script).source)
        if self._replication:
            await self._replication.check(connection)

    async def _check_format(self, connection: Connection) -> None:
        while (found := await execute(connection, "GET", self.format_key)) is None:
            # A server that has lost its data keeps its format, which older gateways may need.
            await execute(connection, "SET", self.format_key, self.format or FORMAT_VERSION, "NX")
        if found in _FORMATS or found == self._migration:
            self.format = _FORMATS.get(found, FORMAT_VERSION)
            return
        text = found.decode(errors="replace")
        if found.startswith(MIGRATING):
            raise StoreUnusable(f"it is still {text}; run `sendgate migrate` on that store to finish")
        raise StoreUnusable(f"it is in format {text}, and this release reads up to format {FORMAT_VERSION}")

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
        if isinstance(error, TimeoutError):
            error = self._obstacle or error
        if isinstance(error, AuthenticationError):
            reason = "the user name or password is missing or wrong"
        elif isinstance(error, ReadOnlyError):
            reason = "it is a read-only replica, not the primary"
        elif isinstance(error, REDIRECTS) and not isinstance(error, ClusterDownError):
            reason = "the namespace's slot is moving to another node"
        else:
            reason = self.server.redact(str(error))
        return f"the store at {self.server}: {reason}"
