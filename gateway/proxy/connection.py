"""What a connection to a caller and one to a provider share. One task uses it, and parses only when it wants more."""

import asyncio
from math import inf
from typing import Generic, TypeVar, cast

from gateway.proxy.parser import Parser
from gateway.wire import Headers

_MOST_UNPARSED = 64 * 2**10  # past this, the peer is made to wait
_PARSED_AT_ONCE = 32 * 2**10  # a small request takes far more memory parsed than not

AnyParser = TypeVar("AnyParser", bound=Parser)


class Connection(asyncio.Protocol, Generic[AnyParser]):
    """A deadline is a time on the loop's clock. Waiting past one raises TimeoutError."""

    transport: asyncio.Transport

    def __init__(self, parser: AnyParser) -> None:
        self.parser = parser
        self.loop = asyncio.get_running_loop()
        self.is_lost = False
        self.is_full = False  # the peer is behind with its reading
        self._is_broken = False
        self._unparsed = b""
        self._is_paused = False
        self._waiter: asyncio.Future[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = inf

    async def receive(self, deadline: float) -> None:
        """Parse some more. Raises Malformed; EOFError if the peer has closed; and OSError."""
        if self.parser.error:
            raise self.parser.error
        while not self._unparsed:
            if self.is_lost:
                raise ConnectionResetError if self._is_broken else EOFError
            await self._change(deadline)
        data, self._unparsed = self._unparsed[:_PARSED_AT_ONCE], self._unparsed[_PARSED_AT_ONCE:]
        self.parser.feed(data)

    async def drain(self, deadline: float) -> None:
        while self.is_full and not self.is_lost:
            await self._change(deadline)

    async def ignore_until_lost(self, deadline: float) -> None:
        while not self.is_lost:
            self._unparsed = b""
            await self._change(deadline)

    def close(self) -> None:
        if not self.transport.is_closing():
            self.transport.close()

    def abort(self) -> None:
        """A reader who is waiting will not take this for the peer's own close."""
        self._is_broken = True
        if not self.is_lost:
            self.transport.abort()

    def _change(self, deadline: float) -> asyncio.Future[None]:
        """Done when anything happens, and at the deadline if not before."""
        if self.loop.time() >= deadline:
            raise TimeoutError
        if self._is_paused and not self._unparsed:
            self._is_paused = False
            self.transport.resume_reading()
        # Deadlines are seldom reached, so an alarm that would ring too early is left as it is.
        if deadline < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at, self._alarm = deadline, self.loop.call_at(deadline, self._ring)
        self._waiter = self.loop.create_future()
        return self._waiter

    def _ring(self) -> None:
        self._alarm_at = inf
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # What the event loop calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._unparsed += data
        if len(self._unparsed) > _MOST_UNPARSED and not self._is_paused:
            self._is_paused = True
            self.transport.pause_reading()
        self._wake()

    def pause_writing(self) -> None:
        self.is_full = True

    def resume_writing(self) -> None:
        self.is_full = False
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True
        self._is_broken |= exc is not None
        if self._alarm:
            self._alarm.cancel()
        self._wake()


def encode_head(start: list[str], headers: Headers, *end: str) -> bytes:
    """Raises ValueError. What a peer sent has been through a parser; what came from a setting has not."""
    lines = [*start, *map(": ".join, headers.items()), *end, "", ""]
    if "\n" in (text := "".join(lines)) or "\r" in text:
        raise ValueError("a stray line break")
    return "\r\n".join(lines).encode("utf-8", "surrogateescape")
