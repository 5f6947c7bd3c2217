"""An event loop on which waiting takes no time: when nothing is left to run, its clock jumps to the next timer."""

import asyncio
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

from gateway.clock import SECOND, Clock

T = TypeVar("T")

_RESOLUTION = 0.0006  # time moves in whole milliseconds


class _Jumper(selectors.SelectSelector):
    now = 0.0
    on_idle: asyncio.Future[None] | None = None
    idle_from = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is not None and timeout < _RESOLUTION:
            return []
        is_timer_first = timeout is not None and self.now + timeout < self.idle_from + _RESOLUTION
        if self.on_idle and not (self.on_idle.done() or is_timer_first):
            self.now = self.idle_from
            self.on_idle.set_result(None)
        elif timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        else:
            self.now = round(self.now + timeout, 3)
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.jumper = _Jumper()
        super().__init__(self.jumper)
        self._clock_resolution = _RESOLUTION

    def time(self) -> float:
        return self.jumper.now


def runner() -> asyncio.Runner:
    return asyncio.Runner(loop_factory=_VirtualLoop)


def run(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`. Nothing in `main` may wait for a socket or a thread."""
    with runner() as virtual:
        return virtual.run(main)


def clock(start: int) -> Clock:
    """A clock that moves with the running loop."""
    return Clock(start, ticks=asyncio.get_running_loop().time)


def idle(after: int = 0) -> asyncio.Future[None]:
    """Done `after` so long, once every other task is waiting for time to pass. For one waiter at a time."""
    loop = asyncio.get_running_loop()
    assert isinstance(loop, _VirtualLoop)
    loop.jumper.idle_from = round(loop.jumper.now + after / SECOND, 3)
    loop.jumper.on_idle = done = loop.create_future()
    return done
