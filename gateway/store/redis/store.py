"""Optimistic transactions: decide on a guess, then check the guess and write in one script.

Those of a group decide back to back, while their code is in the processor's caches, and share a call of the script.

Every key starts with `{namespace}`, so that all of them share a hash slot:

    format    the version of this layout
    r:<key>   a record (lua/records.lua)
    s:, x:    a set (lua/sets.lua, lua/lifespans.lua)
    l:, b:    a ledger (lua/ledgers.lua)
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, cast

from redis.exceptions import NoScriptError

from gateway.clock import Clock
from gateway.config.model import StoreSettings
from gateway.store.base import ROOM_AGAIN, Store, StoreFull, StoreUnavailable, T, Transaction, Unconfirmed
from gateway.store.group import Group
from gateway.store.redis import durability, room, scripts
from gateway.store.redis.arguments import Arguments
from gateway.store.redis.batch import run_alone, script_for, send_in_batches
from gateway.store.redis.guess import Guess
from gateway.store.redis.link import Link
from gateway.store.redis.memory import Memory
from gateway.store.redis.pipeline import Redirected, Unanswered

_RUNS_BEFORE_GIVING_UP = 100  # and only once the timeout has passed as well
_WHEN_IT_RUNS = 0


class RedisStore(Store):
    shared = True

    def __init__(self, link: Link, settings: StoreSettings, clock: Clock) -> None:
        self.clock = clock
        self._link = link
        self._settings = settings
        self._memory = Memory()
        self._has_reserve = False
        self._joiner: asyncio.Task[Any] | None = None
        self._loop = asyncio.get_running_loop()
        self._group: Group[Guess] = Group(self._run_group, most_turns=1)

    @classmethod
    async def open(cls, settings: StoreSettings, clock: Clock, *, may_be_down: bool = False) -> "RedisStore":
        """Raises StoreUnusable."""
        link = Link(settings)
        is_up = await link.check(may_be_down=may_be_down)
        store = cls(link, settings, clock)
        store.is_joined = is_up
        return store

    @contextmanager
    def joining(self) -> Iterator[None]:
        self._joiner = asyncio.current_task()
        try:
            yield
        finally:
            self._joiner = None
        self.is_joined = True

    def _fail_unless_joining(self) -> None:
        if asyncio.current_task() is not self._joiner:
            raise StoreUnavailable(f"the store at {self._link.server} has not been reached since the start")

    async def transact(self, decide: Callable[[Transaction], T]) -> T:
        if not self.is_joined:
            self._fail_unless_joining()
        self._link.fail_if_down()
        started, now, truth, races_lost = time.monotonic(), _WHEN_IT_RUNS, None, 0
        for run in count(1):
            answer = self._loop.create_future()
            tx = Guess(now, self.is_full, decide=decide, memory=self._memory, truth=truth, answer=answer)
            self._group.join(tx)
            try:
                try:
                    reply = await answer
                except (NoScriptError, Redirected):
                    reply = await run_alone(self._link, script_for([tx]), tx)
            except StoreFull:
                self.is_full = True
                if not tx.takes_room():  # another of its batch did
                    reply = await self._run_in_reserve(tx)
                elif not self._has_reserve:
                    # It was refused before its guess was checked, and on the truth it may need no room.
                    reply = await run_alone(self._link, scripts.CHECK, tx)
                    if reply is None:
                        raise
                elif tx.is_store_full:
                    reply = await self._run_in_reserve(tx)
                else:
                    continue
            except Unanswered as error:
                raise error if tx.error else Unconfirmed(str(error), tx.result) from None
            if not isinstance(reply, list):
                return cast(T, tx.confirm(reply))
            if run >= _RUNS_BEFORE_GIVING_UP and time.monotonic() - started > self._link.timeout:
                break
            truth = tx.learn(reply)
            # A busy ledger may have room again at each new `now`, only for others to take it first. So every
            # second such loss is decided at the moment of the loss, when the ledger is known to be full.
            races_lost += truth.found_full
            now = tx.now if truth.found_full and races_lost % 2 == 0 else _WHEN_IT_RUNS
        raise StoreUnavailable("other gateways kept changing what a transaction had read")

    async def _run_in_reserve(self, tx: Guess) -> Any:
        try:
            return await run_alone(self._link, scripts.TRANSACT_IN_RESERVE, tx)
        except Unanswered as error:
            raise error if tx.error else Unconfirmed(str(error), tx.result) from None

    def _run_group(self, group: list[Guess]) -> None:
        unproven = []
        for tx in group:
            if tx.answer.cancelled():
                continue
            tx.now, tx.format = tx.now or self.clock.now(), self._link.format
            try:
                if tx.run():
                    unproven.append(tx)
                else:
                    tx.answer.set_result(b"")
            except Exception as error:
                tx.answer.set_exception(error)
        send_in_batches(self._link, unproven)

    async def members(
        self, key: str, *, after: str = "", before: str = "", limit: int, reverse: bool = False
    ) -> list[str]:
        arguments = Arguments()
        arguments.request += (
            arguments.sets[key],
            f"({after}",
            f"({before}" if before else "+",
            str(limit),
            reverse,
        )
        while (found := await self._run(scripts.MEMBERS, arguments)) is None:
            pass
        texts = (member.decode() for member in found)
        return [text for text in texts if after < text and (not before or text < before)][:limit]

    async def count(self, key: str) -> int:
        arguments = Arguments()
        arguments.request.append(arguments.sets[key])
        while (size := await self._run(scripts.COUNT, arguments)) is None:
            pass
        return int(size)

    async def prolong(self, prefix: str, extra: int) -> None:
        heads = self._link.prefix + b"l:"
        async for keys in self._link.scan(heads + prefix.encode()):
            arguments = Arguments()
            arguments.request += (
                extra,
                [arguments.ledgers[key.removeprefix(heads).decode()] for key in set(keys)],
            )
            await self._run(scripts.PROLONG, arguments)

    async def time(self) -> int:
        seconds, microseconds = await self._link.call("TIME")
        return int(seconds) * 1000 + int(microseconds) // 1000

    async def sweep(self) -> None:
        """The server expires whole keys, and each write to a set or a ledger drops what is stale in it."""
        await self._link.notice_upgrade()

    async def check_room(self) -> float:
        fullness = await room.fullness(self._link)
        self._has_reserve = fullness is not None and fullness < 1 + room.RESERVE
        if fullness is None or fullness < ROOM_AGAIN:
            self.is_full = False
        return fullness or 0

    async def warnings(self) -> list[str]:
        return await durability.warnings(self._link, self._settings) if self.is_joined else []

    async def close(self) -> None:
        await self._link.close()

    async def _run(self, script: scripts.Script, arguments: Arguments) -> Any:
        if not self.is_joined:
            self._fail_unless_joining()
        return await self._link.run(
            script, arguments.words(self._link.hash_tag, self.clock.now(), self._link.format)
        )
