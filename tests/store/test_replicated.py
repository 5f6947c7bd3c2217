"""`durability: replicated`, on a real primary and its replicas."""

import asyncio

import pytest

from gateway.clock import NEVER
from gateway.store.base import StoreUnavailable, StoreUnusable, Unconfirmed
from tests.support.connections import eventually, put
from tests.support.valkey import Valkey, wait_until

REPLICATED = {"durability": "replicated"}


@pytest.fixture
def primary(tmp_path):
    with Valkey(tmp_path / "primary", aof="no") as server:
        yield server


@pytest.fixture
def replica(primary, tmp_path):
    with Valkey(tmp_path / "replica", replica_of=primary) as server:
        wait_until(primary.has_replica)
        yield server


def is_waiting(server):
    return server.call("INFO")["blocked_clients"]


async def test_a_write_and_a_read_of_anothers_write_both_wait_for_the_replica(connect, primary, replica):
    writer, reader = [await connect(primary.url, **REPLICATED) for _ in range(2)]
    replica.freeze()
    writing = asyncio.create_task(put(writer, b"v"))
    await asyncio.to_thread(wait_until, lambda: is_waiting(primary) == 1)
    reading = asyncio.create_task(reader.get("k"))
    await asyncio.to_thread(wait_until, lambda: is_waiting(primary) == 2)
    assert not writing.done()
    assert not reading.done()
    replica.thaw()
    assert await asyncio.gather(writing, reading) == [None, b"v"]


async def test_many_transactions_share_one_wait(connect, primary, replica):
    store = await connect(primary.url, **REPLICATED)
    primary.call("CONFIG", "RESETSTAT")
    await asyncio.gather(*(store.transact(lambda tx, n=n: tx.put(f"{n}", b"v", NEVER)) for n in range(50)))
    assert replica.call("DBSIZE") == 1 + 50
    assert primary.call("INFO", "commandstats")["cmdstat_wait"]["calls"] == 1


async def test_a_write_that_no_replica_confirms_is_in_doubt_and_no_more_are_sent(connect, primary, replica):
    store = await connect(primary.url, timeout=1000, **REPLICATED)
    replica.freeze()
    first = asyncio.create_task(store.transact(lambda tx: tx.put("k", b"first", NEVER) or "admitted"))
    await asyncio.to_thread(wait_until, lambda: is_waiting(primary))
    for _ in range(2):
        with pytest.raises(StoreUnavailable, match="0 of 1 replicas") as refusal:
            await put(store, b"later")
        assert not isinstance(refusal.value, Unconfirmed)
    with pytest.raises(Unconfirmed) as doubt:
        await first
    assert doubt.value.result == "admitted"
    replica.thaw()
    assert await eventually(lambda: store.get("k")) == b"first"


async def test_a_primary_whose_replica_was_promoted_confirms_nothing(connect, primary, replica):
    store = await connect(primary.url, timeout=500, **REPLICATED)
    replica.call("REPLICAOF", "NO", "ONE")
    with pytest.raises(Unconfirmed):
        await put(store, b"v")
    with pytest.raises(StoreUnusable, match="0 of 1 replicas"):
        await connect(replica.url, timeout=500, **REPLICATED)


async def test_every_replica_that_is_asked_for_must_confirm(connect, primary, replica, tmp_path):
    with Valkey(tmp_path / "second", replica_of=primary) as second:
        wait_until(lambda: primary.has_replica(2))
        one = await connect(primary.url, **REPLICATED)
        both = await connect(primary.url, timeout=2000, replicas=2, **REPLICATED)
        assert [each.rpartition("; ")[2] for each in await one.warnings()] == ["set store.replicas to 2"]
        assert await both.warnings() == []
        second.kill()
        await put(one, b"v")
        with pytest.raises(Unconfirmed, match="1 of 2 replicas"):
            await put(both, b"v")


async def test_a_full_server_and_forgotten_scripts_change_nothing(connect, primary, replica):
    store = await connect(primary.url, **REPLICATED)
    primary.call("SCRIPT", "FLUSH")
    await put(store, b"v")
    primary.call("CONFIG", "SET", "maxmemory", 1)
    assert await store.get("k") == b"v"
