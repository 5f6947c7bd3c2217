"""One connection's life: commands go out in order, many at a time, and none that may have run is sent again.

redis-py opens the connection. The pipeline then takes over its socket, and reads it with hiredis alone.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, cast

from hiredis import Reader, pack_command
from redis.asyncio.connection import Connection, DefaultParser
from redis.exceptions import (
    AskError,
    ClusterDownError,
    InvalidResponse,
    NoScriptError,
    ReadOnlyError,
    RedisError,
    ResponseError,
    TryAgainError,
)

from gateway.store.base import StoreFull, StoreUnavailable, StoreUnusable

# The timeout is counted in ticks of the event loop's timer. A tick that comes late shows that this process
# was too busy to listen, which says little about the server, so it counts for little.
_TICKS_PER_TIMEOUT = 10
_LATE_TICK = 0.1

Command = tuple[str | bytes | int, ...]
pack: Callable[[Command], bytes] = cast(Any, pack_command)  # its stub admits only commands of one word

# A cluster's ways to say "not here, or not now". MOVED is a kind of AskError.
REDIRECTS = AskError, TryAgainError, ClusterDownError


class Unanswered(StoreUnavailable):
    """The command was sent, so the server may have run it, or may yet."""


class Redirected(StoreUnavailable):
    """A cluster did not run the command. The next connection may."""


class Pipeline(asyncio.Protocol):
    """Connects at once. The first failure ends it, and every command in it, with StoreUnavailable."""

    def __init__(
        self,
        connect: Callable[[], Awaitable[Connection]],
        timeout: float,
        describe: Callable[[Exception], str],
        on_end: Callable[[Exception], None],
    ) -> None:
        self.connection: Connection | None = None
        self.failure: Exception | None = None
        self._timeout = timeout
        self.describe = describe
        self._on_end = on_end
        self._loop = asyncio.get_running_loop()
        self._unsent: list[bytes] = []
        self._transport: asyncio.Transport | None = None
        self._replies = Reader(protocolError=InvalidResponse, replyError=DefaultParser.parse_error)
        self._unanswered: deque[tuple[asyncio.Future[Any], float]] = deque()  # with the tick it was sent at
        self._redirect: Exception | None = None  # after one, it only waits for the replies that are due
        self._ticks = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.task = asyncio.create_task(self._run(connect))
        self._wind_timer()

    def send(self, command: bytes, answer: asyncio.Future[Any]) -> None:
        """The answer may be NoScriptError, which proves that nothing ran, or StoreUnavailable."""
        self._unanswered.append((answer, self._ticks))
        if not self._unsent:
            self._loop.call_soon(self._write)
            self._wind_timer()
        self._unsent.append(command)

    def end(self, failure: Exception) -> None:
        if self.failure:
            return
        self.failure = failure
        self.task.cancel()
        if self._timer:
            self._timer.cancel()
        reason = self.describe(failure)
        unsent = Redirected if self._redirect else StoreUnavailable
        while self._unanswered:
            was_sent = len(self._unanswered) > len(self._unsent)
            answer, _ = self._unanswered.popleft()
            if not answer.done():
                answer.set_exception(Unanswered(reason) if was_sent else unsent(reason))
        self._unsent.clear()
        self._on_end(failure)

    async def _run(self, connect: Callable[[], Awaitable[Connection]]) -> None:
        try:
            self.connection = await connect()
        except (RedisError, OSError, StoreUnusable) as error:
            self.end(error)
            return
        try:
            self._transport = transport = socket_of(self.connection)
            transport.set_protocol(self)
            if transport.is_closing():
                self.connection_lost(None)
            self._write()
            await self._loop.create_future()  # until `end` cancels it
        finally:
            await self.connection.disconnect(nowait=True)

    def _write(self) -> None:
        if self._transport and self._unsent and not self._redirect:
            self._transport.write(b"".join(self._unsent))
            self._unsent.clear()

    def data_received(self, data: bytes) -> None:
        self._replies.feed(data)
        while (reply := self._replies.gets()) is not False:
            if isinstance(reply, Exception) and _is_final(reply):
                self.end(reply)
                return
            if not self._unanswered:
                self.end(RedisError("the server spoke out of turn"))
                return
            answer, _ = self._unanswered.popleft()
            if answer.done():  # its caller was cancelled
                continue
            if isinstance(reply, Exception):
                answer.set_exception(self._refusal(reply))
            else:
                answer.set_result(reply)
        if self._redirect and len(self._unanswered) == len(self._unsent):
            self.end(self._redirect)

    def _refusal(self, reply: Exception) -> Exception:
        if isinstance(reply, NoScriptError):
            return reply
        if isinstance(reply, REDIRECTS):
            self._redirect = reply
            return Redirected(self.describe(reply))
        return (StoreFull if "'maxmemory'" in str(reply) else StoreUnavailable)(self.describe(reply))

    def connection_lost(self, error: Exception | None) -> None:
        self.end(RedisError(f"the connection was lost: {error}" if error else "it closed the connection"))

    def _wind_timer(self) -> None:
        if self._timer is None:
            tick = self._timeout / _TICKS_PER_TIMEOUT
            self._timer = self._loop.call_later(tick, self._tick, self._loop.time() + 1.5 * tick)

    def _tick(self, late_from: float) -> None:
        self._timer = None
        self._ticks += 1 if self._loop.time() < late_from else _LATE_TICK
        if self.connection and not self._unanswered:
            return
        waiting_since = self._unanswered[0][1] if self.connection else 0
        if self._ticks - waiting_since >= _TICKS_PER_TIMEOUT:
            self.end(TimeoutError(f"no answer within {self._timeout:g}s"))
        else:
            self._wind_timer()


def socket_of(connection: Connection) -> asyncio.Transport:
    """redis-py has no public way to it."""
    return cast(asyncio.Transport, cast(Any, connection)._writer.transport)


def _is_final(error: Exception) -> bool:
    """Whether the server will refuse every command on this connection, as one that is no longer the primary does."""
    return (
        not isinstance(error, ResponseError) or isinstance(error, ReadOnlyError) or "READONLY" in str(error)
    )
