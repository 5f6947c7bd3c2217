"""Gathering transactions, so that they run back to back and share a commit or a call of a script."""

import asyncio
from collections.abc import Callable
from time import perf_counter
from typing import Generic, TypeVar

M = TypeVar("M")

# In seconds.
_LONGEST_OPEN = 0.05
_IDLE_TURN = 40e-6  # a shorter one had no request to work on
_ENOUGH_MEMBERS = 64


class Group(Generic[M]):
    """It stays open while the event loop is busy with others who may join, until it is old or large."""

    def __init__(
        self, run: Callable[[list[M]], None], most_turns: int, timer: Callable[[], float] = perf_counter
    ) -> None:
        self._run = run
        self._most_turns = most_turns
        self._timer = timer
        self._members: list[M] = []
        self._loop = asyncio.get_running_loop()

    def join(self, member: M) -> None:
        if not self._members:
            self._loop.call_soon(self._turn, 1, self._timer() + _LONGEST_OPEN, 0.0)
        self._members.append(member)

    def run_now(self) -> None:
        members, self._members = self._members, []
        if members:
            self._run(members)

    def _turn(self, turn: int, deadline: float, last: float) -> None:
        has_room = turn < self._most_turns and len(self._members) < _ENOUGH_MEMBERS
        if has_room and last + _IDLE_TURN < (now := self._timer()) < deadline:
            self._loop.call_soon(self._turn, turn + 1, deadline, now)
        else:
            self.run_now()
