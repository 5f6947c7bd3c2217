"""Relaying an event to the app once, however many copies of it reach however many gateways.

A gateway marks the event as its own while it relays. Others wait for the app's answer, which they then repeat. The
next one relays instead if the app failed, or if the first gateway's heartbeat has stopped.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from gateway import keys
from gateway.clock import DAY, MINUTE
from gateway.journal import exchanges
from gateway.store.base import Store, StoreUnavailable, Transaction
from gateway.store.vault import Vault
from gateway.wire import Response

_MARK_LASTS = MINUTE  # longer than the app is given to answer
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.5  # seconds


@dataclass(frozen=True, slots=True)
class Relays:
    """Callers in one gateway must take turns among themselves."""

    store: Store
    vault: Vault
    gateway: str

    async def await_turn(self, key: str) -> Response | None:
        """The app's answer, kept under `key`; or None, and then the caller must `relay`."""
        pause = _FIRST_PAUSE
        while (found := await self.store.transact(partial(self._take_turn, key))) is False:
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        return None if found is True else found

    async def relay(self, key: str, ask_app: Callable[[], Awaitable[Response]]) -> Response:
        answer = await ask_app()
        with suppress(StoreUnavailable):
            await self.store.transact(partial(self._end_turn, key, answer))
        return answer

    def _take_turn(self, key: str, tx: Transaction) -> Response | bool:
        if answer := exchanges.answer(tx, self.vault, key):
            return answer
        if self.store.shared:
            holder = (tx.get(keys.relaying(key)) or b"").decode()
            if holder not in ("", self.gateway) and tx.get(keys.heartbeat(holder)):
                return False
            tx.put(keys.relaying(key), self.gateway.encode(), tx.now + _MARK_LASTS)
        return True

    def _end_turn(self, key: str, answer: Response, tx: Transaction) -> None:
        if answer.status < 300:
            exchanges.keep_answer(tx, self.vault, key, answer, tx.now + DAY)
        if self.store.shared and tx.get(keys.relaying(key)) == self.gateway.encode():
            tx.delete(keys.relaying(key))
