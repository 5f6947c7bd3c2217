"""Transactions that go to the server in one call of `lua/transact.lua`, and each one's answer."""

import asyncio
from collections.abc import Sequence
from typing import Any

from gateway.store.redis import scripts
from gateway.store.redis.arguments import Arguments
from gateway.store.redis.guess import Guess
from gateway.store.redis.link import Link

# The server does nothing else while a script runs.
_ENOUGH_TRANSACTIONS = 64
_ENOUGH_ITEMS = 2**13


def send_in_batches(link: Link, transactions: list[Guess]) -> None:
    batch, arguments = [], Arguments()
    for tx in transactions:
        start = len(arguments.request)
        try:
            tx.describe(arguments)
        except Exception as error:
            del arguments.request[start:]
            tx.answer.set_exception(error)
            continue
        batch.append(tx)
        if len(batch) == _ENOUGH_TRANSACTIONS or len(arguments.request) >= _ENOUGH_ITEMS:
            _send(link, batch, arguments)
            batch, arguments = [], Arguments()
    if batch:
        _send(link, batch, arguments)


def _send(link: Link, batch: list[Guess], arguments: Arguments) -> None:
    def share(reply: asyncio.Future[Any]) -> None:
        error = reply.exception()
        for place, tx in enumerate(batch):
            if tx.answer.done():  # its caller was cancelled
                continue
            if error:
                tx.answer.set_exception(type(error)(*error.args))
            else:
                tx.answer.set_result(reply.result()[place])

    reply = batch[0].answer.get_loop().create_future()
    reply.add_done_callback(share)
    try:
        words = arguments.words(link.hash_tag, min([tx.now for tx in batch]), link.format)
        link.send((b"EVALSHA", link.text_of(script_for(batch)).digest, *words), reply)
    except Exception as error:
        if len(batch) == 1:
            reply.set_exception(error)
        else:  # nothing has been sent, and what one of them cannot encode must not fail the others
            for tx in batch:
                send_in_batches(link, [tx])


async def run_alone(link: Link, script: scripts.Script, tx: Guess) -> Any:
    tx.describe(arguments := Arguments())
    (reply,) = await link.run(script, arguments.words(link.hash_tag, tx.now, link.format))
    return reply


def script_for(transactions: Sequence[Guess]) -> scripts.Script:
    """A full server must still be read, and emptied."""
    return scripts.TRANSACT if any(map(Guess.takes_room, transactions)) else scripts.TRANSACT_IN_RESERVE
