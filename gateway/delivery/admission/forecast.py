"""When a refused caller's retry would pass, once everybody who is waiting already has had their turn."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.delivery.job import Job
from gateway.delivery.outbox import queues
from gateway.delivery.waiting import LOOK_AGAIN, Ticket, WaitingRoom
from gateway.message.record import band
from gateway.policy.blocks import Block
from gateway.store.base import Store, StoreUnavailable
from gateway.tasks import Tasks

# Counting a queue takes time in proportion. So a short one is read, and a long one is counted once a second.
_SHORT = 16
_MANY = 1000
_FRESH_FOR = SECOND


class Forecast:
    def __init__(self, store: Store, room: WaitingRoom, tasks: Tasks) -> None:
        self._store = store
        self._room = room
        self._tasks = tasks
        self._long: dict[str, asyncio.Task[int]] = {}
        self._fresh_until = 0

    async def retry_at(self, job: Job, block: Block, blocks: Iterable[Block]) -> int:
        """`block` is the one of `blocks` that decided."""
        if (charge := block.charge) is None or block.until == NEVER or job.origin != "caller":
            return block.until
        start, ahead = block.until, 0
        if queue := self._room.queues.get(block.key):
            start, ahead = (
                max(self._store.clock.now(), queue.opens_at),
                queue.weight_before(Ticket(0, job.priority, job.client)),
            )
        if any(each.behind == "outbox" and each.key == block.key for each in blocks):
            with suppress(StoreUnavailable):
                ahead += charge.cost * await self._deferred_before(job, block.key)
        windows = -(-ahead // max(charge.max, 1))
        return max(block.until, start + windows * (charge.window + LOOK_AGAIN)) if ahead else block.until

    async def _deferred_before(self, job: Job, key: str) -> int:
        if job.upstream.clients_take_turns:  # at most: each of its own waits for one of each other client's
            own = await self._length(keys.queue(queues.client_key(key, job.client, job.priority)))
            return (own + 1) * await self._length(keys.queue(key))
        if job.priority > 0:
            return len(
                await self._store.members(keys.queue(key), before=band(job.priority) + "z", limit=_MANY)
            )
        return await self._length(keys.queue(key))

    async def _length(self, queue: str) -> int:
        if (now := self._store.clock.now()) >= self._fresh_until:
            self._long, self._fresh_until = {}, now + _FRESH_FOR
        if (
            queue not in self._long
            and (length := len(await self._store.members(queue, limit=_SHORT))) < _SHORT
        ):
            return length
        if queue not in self._long:
            self._long[queue] = self._tasks.spawn(self._store.count(queue))
        return await asyncio.shield(self._long[queue])
