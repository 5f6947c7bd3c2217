"""One connection's life: commands go out in order, many at a time, and none is ever sent twice."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import NoScriptError, ReadOnlyError, RedisError, ResponseError

from gateway.store.base import StoreUnavailable, StoreUnusable

# The timeout is counted in ticks of the event loop's timer. A tick that comes late shows that this process
# was too busy to listen, which says little about the server, so it counts for little.
_TICKS_PER_TIMEOUT = 10
_LATE_TICK = 0.1


class Unanswered(StoreUnavailable):
    """The command was sent, so the server may have run it, or may yet."""


class Pipeline:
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
        self._describe = describe
        self._on_end = on_end
        self._loop = asyncio.get_running_loop()
        self._unsent: list[bytes] = []
        self._has_unsent = asyncio.Event()
        self._unanswered: deque[tuple[asyncio.Future[Any], float]] = deque()  # with the tick it was sent at
        self._ticks = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.task = asyncio.create_task(self._run(connect))
        self._wind_timer()

    def send(self, command: bytes) -> asyncio.Future[Any]:
        """The answer. It raises NoScriptError, which proves that nothing ran, or StoreUnavailable."""
        answer = self._loop.create_future()
        self._unanswered.append((answer, self._ticks))
        if not self._unsent:
            self._has_unsent.set()
            self._wind_timer()
        self._unsent.append(command)
        return answer

    def end(self, failure: Exception) -> None:
        if self.failure:
            return
        self.failure = failure
        self.task.cancel()
        if self._timer:
            self._timer.cancel()
        reason = self._describe(failure)
        while self._unanswered:
            was_sent = len(self._unanswered) > len(self._unsent)
            answer, _ = self._unanswered.popleft()
            if not answer.done():
                answer.set_exception(Unanswered(reason) if was_sent else StoreUnavailable(reason))
        self._unsent.clear()
        self._on_end(failure)

    async def _run(self, connect: Callable[[], Awaitable[Connection]]) -> None:
        try:
            self.connection = await connect()
        except (RedisError, OSError, StoreUnusable) as error:
            self.end(error)
            return
        writer = asyncio.create_task(self._write(self.connection))
        try:
            await self._read(self.connection)
        except (RedisError, OSError) as error:
            self.end(error)
        finally:
            writer.cancel()
            await self.connection.disconnect(nowait=True)

    async def _write(self, connection: Connection) -> None:
        # Without the check, redis-py would quietly open another connection.
        while await self._has_unsent.wait() and connection.is_connected and not self.failure:
            batch = b"".join(self._unsent)
            self._unsent.clear()
            self._has_unsent.clear()
            try:
                await connection.send_packed_command(batch, check_health=False)
            except RedisError as error:
                self.end(error)

    async def _read(self, connection: Connection) -> None:
        while True:
            refusal: Exception | None = None
            try:
                reply = await connection.read_response()
            except ResponseError as error:
                if isinstance(error, ReadOnlyError) or "READONLY" in str(error):
                    raise  # no longer the primary
                refusal = (
                    error if isinstance(error, NoScriptError) else StoreUnavailable(self._describe(error))
                )
            if not self._unanswered:
                raise RedisError("the server spoke out of turn")
            answer, _ = self._unanswered.popleft()
            if answer.done():  # its caller was cancelled
                continue
            if refusal:
                answer.set_exception(refusal)
            else:
                answer.set_result(reply)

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
