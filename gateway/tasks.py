"""Work that goes on behind a request: a drain waits for it, and its failure does not go unseen."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from gateway.clock import MINUTE, SECOND
from gateway.store.base import StoreUnavailable, T

_OUTAGE_WAITED_OUT = 5 * MINUTE


class Tasks:
    def __init__(self) -> None:
        self.running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self.running.add(task)
        task.add_done_callback(self._reap)
        return task

    def persist(self, write: Callable[[], Awaitable[object]], every: int) -> None:
        """Keep trying a write that found the store unavailable."""

        async def keep_trying() -> None:
            with suppress(TimeoutError):
                async with asyncio.timeout(_OUTAGE_WAITED_OUT / SECOND):
                    while True:
                        await asyncio.sleep(every / SECOND)
                        with suppress(StoreUnavailable):
                            await write()
                            return

        self.spawn(keep_trying())

    async def finish(self, patience: int) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(patience / SECOND):
                while self.running:
                    await asyncio.wait(self.running)

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self.running.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, StoreUnavailable):  # an outage is reported once, not by each task
            task.get_loop().call_exception_handler({"message": "background work failed", "exception": error})


def in_own_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    """For work that may hang on a disk. Unlike with `asyncio.to_thread`, the process can exit without it."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(outcome)


async def cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    await asyncio.gather(*[task for task in list(tasks) if task.cancel()], return_exceptions=True)
