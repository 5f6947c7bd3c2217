"""An event loop on which waiting takes no time: when nothing is left to run, its clock jumps to the next timer."""

import asyncio
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

from gateway.clock import Clock

T = TypeVar("T")


class _Jumper(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        self.now = round(self.now + timeout, 3)
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._jumper = _Jumper()
        super().__init__(self._jumper)
        self._clock_resolution = 0.0006  # time moves in whole milliseconds

    def time(self) -> float:
        return self._jumper.now


def run(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`. Nothing in `main` may wait for a socket or a thread."""
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(main)


def clock(start: int) -> Clock:
    """A clock that moves with the running loop."""
    return Clock(start, ticks=asyncio.get_running_loop().time)
