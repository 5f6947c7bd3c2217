"""`durability: replicated`: a script's reply is held back until replicas have all that it wrote or read.

WAIT covers a connection's own writes, but a replay or a refusal may rest on what another gateway wrote. So each batch
ends with a write that leaves nothing behind, and replicas that have it have everything before it.

WAIT also blocks its connection. So one batch is out at a time, and the next gathers meanwhile.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import RedisError

from gateway.store.base import StoreUnavailable
from gateway.store.redis.pipeline import Command, Pipeline, Unanswered, pack
from gateway.store.redis.server import execute

_BARRIER = b"#!lua flags=allow-oom\nredis.call('SET', KEYS[1], '') redis.call('DEL', KEYS[1])"
_SHARE_OF_TIMEOUT = 0.75  # so that the server gives up first, and says how many replicas it has

Answer = asyncio.Future[Any]


class NotReplicated(RedisError):
    def __init__(self, found: int, wanted: int) -> None:
        super().__init__(
            f"store.durability is replicated, and {found} of {wanted} replicas confirm its writes"
        )


class Replication:
    def __init__(self, replicas: int, prefix: bytes, timeout: int, pipeline: Callable[[], Pipeline]) -> None:
        """`pipeline` gives the one to use now, or raises StoreUnavailable."""
        self._replicas = replicas
        self._pipeline = pipeline
        self._barrier: Command = "EVAL", _BARRIER, 1, prefix
        self._wait: Command = "WAIT", replicas, max(1, round(timeout * _SHARE_OF_TIMEOUT))
        self._loop = asyncio.get_running_loop()
        self._next: list[tuple[bytes, Answer]] = []
        self._is_busy = False

    async def check(self, connection: Connection) -> None:
        """Before a connection is used, so that a primary without replicas is sent nothing that would be in doubt."""
        await execute(connection, *self._barrier)
        if (found := await execute(connection, *self._wait)) < self._replicas:
            raise NotReplicated(found, self._replicas)

    def send(self, command: bytes, answer: Answer) -> None:
        self._next.append((command, answer))
        if not self._is_busy:
            self._is_busy = True
            self._loop.call_soon(self._send_batch)

    def _send_batch(self) -> None:
        batch, self._next = [each for each in self._next if not each[1].done()], []
        self._is_busy = False
        if not batch:
            return
        try:
            pipeline = self._pipeline()
        except StoreUnavailable as error:
            for _, answer in batch:
                answer.set_exception(StoreUnavailable(str(error)))
            return

        def send(command: bytes) -> Answer:
            pipeline.send(command, reply := self._loop.create_future())
            return reply

        self._is_busy = True
        held = [(send(command), answer) for command, answer in batch]
        barrier, wait = send(pack(self._barrier)), send(pack(self._wait))
        wait.add_done_callback(partial(self._release, pipeline, held, barrier))

    def _release(
        self, pipeline: Pipeline, held: list[tuple[Answer, Answer]], barrier: Answer, wait: Answer
    ) -> None:
        doubt: object = next(filter(None, (barrier.exception(), wait.exception())), None)
        if not doubt and wait.result() < self._replicas:
            pipeline.end(shortfall := NotReplicated(wait.result(), self._replicas))
            doubt = pipeline.describe(shortfall)
        for reply, answer in held:
            error = reply.exception() or (Unanswered(str(doubt)) if doubt else None)
            if answer.done():  # its caller was cancelled
                continue
            if error:
                answer.set_exception(error)
            else:
                answer.set_result(reply.result())
        self._send_batch()
