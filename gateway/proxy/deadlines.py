"""Cutting off exchanges that take too long. Nearly none does, so they share one timer instead of setting one each."""

import asyncio

TIMER_SLACK = 0.002  # seconds by which a timer may fire early


class Deadlines:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._due: dict[asyncio.Transport, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._next = float("inf")

    def watch(self, transport: asyncio.Transport, deadline: float) -> None:
        self._due[transport] = deadline
        if deadline < self._next:
            self._wake_at(deadline)

    def forget(self, transport: asyncio.Transport) -> None:
        del self._due[transport]

    def _wake_at(self, moment: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._next, self._timer = moment, self._loop.call_at(moment, self._cut_off)

    def _cut_off(self) -> None:
        now, later = self._loop.time() + TIMER_SLACK, []
        for transport, deadline in self._due.items():
            if deadline <= now:
                transport.abort()
            else:
                later.append(deadline)
        self._next, self._timer = float("inf"), None
        if later:
            self._wake_at(min(later))
