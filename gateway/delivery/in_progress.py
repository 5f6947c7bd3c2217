"""Work that this process has in hand, by name, and those who wait for it to end."""

import asyncio
from collections import defaultdict


class InProgress(dict[str, int]):
    def __init__(self) -> None:
        self._followers: defaultdict[str, list[asyncio.Future[None]]] = defaultdict(list)

    def begin(self, name: str) -> None:
        self[name] = self.get(name, 0) + 1

    def end(self, name: str) -> None:
        if others := self.pop(name) - 1:
            self[name] = others
        elif name in self._followers:
            for follower in self._followers.pop(name):
                if not follower.done():
                    follower.set_result(None)

    async def ended(self, name: str) -> None:
        while name in self:
            self._followers[name].append(follower := asyncio.get_running_loop().create_future())
            await follower
