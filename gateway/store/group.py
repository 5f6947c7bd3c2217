"""Gathering transactions, so that they run back to back and share a commit or a call of a script."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

M = TypeVar("M")

_LONGEST_OPEN = 0.05  # seconds
_ENOUGH_MEMBERS = 64


class Group(Generic[M]):
    """It stays open for some turns of the event loop, unless they are slow or it is already large."""

    def __init__(self, run: Callable[[list[M]], None], most_turns: int) -> None:
        self._run = run
        self._most_turns = most_turns
        self._members: list[M] = []
        self._loop = asyncio.get_running_loop()

    def join(self, member: M) -> None:
        if not self._members:
            self._loop.call_soon(self._turn, 1, self._loop.time() + _LONGEST_OPEN)
        self._members.append(member)

    def run_now(self) -> None:
        members, self._members = self._members, []
        if members:
            self._run(members)

    def _turn(self, turn: int, deadline: float) -> None:
        if turn < self._most_turns and len(self._members) < _ENOUGH_MEMBERS and self._loop.time() < deadline:
            self._loop.call_soon(self._turn, turn + 1, deadline)
        else:
            self.run_now()
