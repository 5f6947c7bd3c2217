"""Transactions that go to the server in one call of `lua/transact.lua`, and each one's answer."""

import asyncio
from collections.abc import Sequence
from itertools import chain
from typing import Any

from msgspec.msgpack import encode

from gateway.store.redis import scripts
from gateway.store.redis.guess import Guess
from gateway.store.redis.link import Link

# The server does nothing else while a script runs.
_ENOUGH_TRANSACTIONS = 64
_ENOUGH_BYTES = 2**17

Answer = asyncio.Future[Any]


class Batch:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._transactions: list[Guess] = []
        self._answers: list[Answer] = []
        self._size = 0

    def add(self, tx: Guess, answer: Answer) -> bool:
        """Whether there is room for more."""
        self._transactions.append(tx)
        self._answers.append(answer)
        self._size += len(tx.arguments[0])
        return len(self._answers) < _ENOUGH_TRANSACTIONS and self._size < _ENOUGH_BYTES

    def send(self) -> None:
        if not (transactions := self._transactions):
            return
        link, reply = self._link, asyncio.get_running_loop().create_future()
        reply.add_done_callback(self._share)
        try:
            keys, arguments = _call(link, transactions)
            digest = self._link.text_of(script_for(transactions)).digest
            link.send((b"EVALSHA", digest, 1 + len(keys), link.prefix, *keys, *arguments), reply)
        except Exception as error:
            reply.set_exception(error)

    def _share(self, reply: Answer) -> None:
        error = reply.exception()
        for place, answer in enumerate(self._answers):
            if answer.done():  # its caller was cancelled
                continue
            if error:
                answer.set_exception(type(error)(*error.args))
            else:
                answer.set_result(reply.result()[place])


async def run_alone(link: Link, script: scripts.Script, tx: Guess) -> Any:
    keys, arguments = _call(link, [tx])
    (reply,) = await link.run(script, keys, *arguments)
    return reply


def script_for(transactions: Sequence[Guess]) -> scripts.Script:
    """A full server must still be read, and emptied."""
    return scripts.TRANSACT if any(map(Guess.takes_room, transactions)) else scripts.TRANSACT_IN_RESERVE


def _call(link: Link, transactions: Sequence[Guess]) -> tuple[list[str], list[bytes]]:
    records, sets, ledgers = set[str](), set[str](), set[str]()
    for tx in transactions:
        tx.declare(records, sets, ledgers)
    request = encode((min([tx.now for tx in transactions]), link.format))
    return (
        scripts.keys_of(link.prefix.decode(), records, sets, ledgers),
        [request, *chain.from_iterable([tx.arguments for tx in transactions])],
    )
