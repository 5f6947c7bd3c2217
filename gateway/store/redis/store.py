"""Optimistic transactions: decide on a guess, then check the guess and write in one script.

Every key starts with `{namespace}`, so that all of them share a hash slot:

    format    the version of this layout
    r:<key>   a record (lua/transact.lua)
    s:, x:    a set (lua/sets.lua)
    l:, b:    a ledger (lua/ledgers.lua)
"""

import time
from collections.abc import Callable
from itertools import count
from typing import Any

from msgspec.msgpack import encode

from gateway.clock import Clock
from gateway.config.model import StoreSettings
from gateway.store.base import Store, StoreUnavailable, T, Transaction, Unconfirmed
from gateway.store.redis import durability, scripts
from gateway.store.redis.guess import Guess, Truth
from gateway.store.redis.link import Link
from gateway.store.redis.memory import Memory
from gateway.store.redis.pipeline import Unanswered

_RUNS_BEFORE_GIVING_UP = 100  # and only once the timeout has passed as well


class RedisStore(Store):
    shared = True

    def __init__(self, link: Link, settings: StoreSettings, clock: Clock) -> None:
        self.clock = clock
        self._link = link
        self._durability = settings.durability
        self._memory = Memory()

    @classmethod
    async def open(cls, settings: StoreSettings, clock: Clock) -> "RedisStore":
        """Raises StoreUnusable."""
        link = Link(settings)
        await link.check()
        return cls(link, settings, clock)

    async def transact(self, decide: Callable[[Transaction], T]) -> T:
        started, now, races_lost = time.monotonic(), self.clock.now(), 0
        truth: Truth | None = None
        for run in count(1):
            tx = Guess(now, memory=self._memory, truth=truth)
            try:
                result = decide(tx)
            except Exception:
                tx.discard_writes()
                if not (truth := await self._commit(tx)):
                    raise
            else:
                try:
                    if not (truth := await self._commit(tx)):
                        return result
                except Unanswered as error:
                    raise Unconfirmed(str(error), result) from None
            if run >= _RUNS_BEFORE_GIVING_UP and time.monotonic() - started > self._link.timeout:
                break
            # A busy ledger may have room again at each new `now`, only for others to take it first. So every
            # second such loss is decided at the moment of the loss, when the ledger is known to be full.
            races_lost += truth.found_full
            if not truth.found_full or races_lost % 2:
                now = self.clock.now()
        raise StoreUnavailable("other gateways kept changing what a transaction had read")

    async def _commit(self, tx: Guess) -> Truth | None:
        """The truth, if the guess was wrong."""
        if tx.is_proven():
            return None
        reply = await self._link.run(scripts.TRANSACT, *tx.send_off())
        if isinstance(reply, list):
            return tx.learn(reply)
        tx.confirm(reply)
        return None

    async def members(
        self, key: str, *, after: str = "", before: str = "", limit: int, reverse: bool = False
    ) -> list[str]:
        bounds = (f"({after}", f"({before}" if before else "+")
        while (found := await self._run(scripts.MEMBERS, key, *bounds, str(limit), reverse)) is None:
            pass
        return [member.decode() for member in found]

    async def count(self, key: str) -> int:
        return int(await self._run(scripts.COUNT, key))

    async def prolong(self, prefix: str, extra: int) -> None:
        heads = self._link.prefix + b"l:"
        async for keys in self._link.scan(heads + prefix.encode()):
            await self._run(scripts.PROLONG, [key.removeprefix(heads).decode() for key in keys], extra)

    async def time(self) -> int:
        seconds, microseconds = await self._link.call("TIME")
        return int(seconds) * 1000 + int(microseconds) // 1000

    async def sweep(self) -> None:
        """The server expires whole keys, and each write to a set or a ledger drops what is stale in it."""

    async def warnings(self) -> list[str]:
        return await durability.warnings(self._link, self._durability)

    async def close(self) -> None:
        await self._link.close()

    async def _run(self, script: scripts.Script, *request: object) -> Any:
        return await self._link.run(script, encode((self.clock.now(), *request)))
