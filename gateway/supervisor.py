"""Every background loop runs here, so that none can die or hang unseen.

A loop is a function that takes one turn and returns how long to pause:

    supervisor.start("reconciliation", reconciler.turn)

A turn that raises is taken again after a back-off. One that outlasts its patience is stuck: it is cancelled, and the
next gets twice as long, in case the work was only large. So a turn must be safe to cut short, as a crash would.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from gateway.clock import MINUTE, SECOND
from gateway.store.base import StoreUnavailable

Turn = Callable[[], Awaitable[int | None]]  # None: pause until woken

_FIRST_BACKOFF = 100
_LONGEST_BACKOFF = 30 * SECOND
_FAILURES_TOLERATED = 2
_PAUSE_IN_OUTAGE = SECOND

log = structlog.get_logger()


@dataclass(slots=True)
class Loop:
    name: str
    is_vital: bool  # the gateway is not ready without it
    restarts: int = 0
    trouble: str = ""  # "stuck" or "failing", until a turn ends well
    task: asyncio.Task[None] = field(init=False)


class Supervisor:
    def __init__(self) -> None:
        self.loops: dict[str, Loop] = {}

    def start(
        self,
        name: str,
        turn: Turn,
        *,
        is_vital: bool = False,
        patience: int = MINUTE,
        woken: asyncio.Event | None = None,
    ) -> None:
        """`name` is a metric's label. Setting `woken` ends a pause, and the turn clears it."""
        loop = self.loops[name] = Loop(name, is_vital)
        loop.task = asyncio.create_task(_run(loop, turn, patience, woken or asyncio.Event()), name=name)

    def cancel(self, name: str) -> None:
        if loop := self.loops.get(name):
            loop.task.cancel()

    def troubles(self) -> list[Loop]:
        return [loop for loop in self.loops.values() if loop.trouble]

    async def stop(self) -> None:
        for name in self.loops:
            self.cancel(name)
        await asyncio.gather(*(loop.task for loop in self.loops.values()), return_exceptions=True)


async def _run(loop: Loop, turn: Turn, patience: int, woken: asyncio.Event) -> None:
    failures, allowed = 0, patience
    while True:
        try:
            async with asyncio.timeout(allowed / SECOND) as limit:
                pause = await turn()
        except StoreUnavailable:  # which the heartbeat reports, once for all
            await asyncio.sleep(_PAUSE_IN_OUTAGE / SECOND)
        except (Exception, asyncio.CancelledError):
            if loop.task.cancelling():  # otherwise it was something that the turn awaited
                raise asyncio.CancelledError from None
            failures += 1
            loop.restarts += 1
            if limit.expired():
                log.exception("a background loop is stuck, and restarts", loop=loop.name)
                loop.trouble, allowed = "stuck", allowed * 2
            else:
                log.exception("a background loop failed, and restarts", loop=loop.name)
                if failures > _FAILURES_TOLERATED:
                    loop.trouble = "failing"
            await asyncio.sleep(min(_FIRST_BACKOFF << (failures - 1), _LONGEST_BACKOFF) / SECOND)
        else:
            if loop.trouble:
                log.info("a background loop works again", loop=loop.name)
            loop.trouble, failures, allowed = "", 0, patience
            if pause is None or pause > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause and pause / SECOND):
                        await woken.wait()
