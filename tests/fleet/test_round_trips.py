import asyncio

import pytest

from gateway.delivery.reception import Reception
from gateway.store.redis import RedisStore
from gateway.store.redis.guess import Guess
from gateway.store.redis.link import Link
from tests.support.fleet import UPSTREAMS, text

POLICIES = """
policies:
  pace: {rate: {max: 1000, window: 1s}, on_limit: {wait: 1s}}
  cap: {quota: {max: 5, window: 24h}, per: person, on_limit: {defer: 48h}}
"""


@pytest.fixture
def round_trips(rig, monkeypatch):
    """Counts the commands that one send waits for. Upkeep's own run in other tasks."""
    call, transact, send_off = Link.call, RedisStore.transact, Guess._send_off
    answer, handlers, commands, awaited = Reception.answer, set(), [], []

    async def noting_answer(*arguments, **options):
        handlers.add(asyncio.current_task())
        return await answer(*arguments, **options)

    def counting_call(link, *command):
        if asyncio.current_task() in handlers:
            commands.append(command)
        return call(link, *command)

    def noting_transact(store, decide):
        if asyncio.current_task() in handlers:
            awaited.append(decide)
        return transact(store, decide)

    def counting_send_off(tx):
        if tx.decide in awaited:
            commands.append(tx)
        return send_off(tx)

    async def count(send):
        commands.clear()
        assert (await send).status == "sent"
        return len(commands)

    monkeypatch.setattr(Reception, "answer", noting_answer)
    monkeypatch.setattr(Link, "call", counting_call)
    monkeypatch.setattr(RedisStore, "transact", noting_transact)
    monkeypatch.setattr(Guess, "_send_off", counting_send_off)
    return count


async def test_a_send_takes_one_round_trip_to_admit_and_one_to_settle(rig, fleet, round_trips):
    await rig.start(f'store: {{url: "{fleet.server.url}", timeout: 10s}}' + UPSTREAMS + POLICIES)
    for content in "ab":
        assert await round_trips(rig.push("ann", text=content)) == 2
        assert await round_trips(rig.push("ann", key=content)) == 2
        assert await round_trips(text(rig, content)) == 2

    await rig.restart()  # the store now knows of a conversation that this gateway does not
    assert await round_trips(text(rig, "c")) == 3
    assert await round_trips(text(rig, "d")) == 2
