"""A real cluster: finding a namespace's node, and following it."""

import asyncio
import uuid

import pytest

from gateway.clock import NEVER
from gateway.config.model import StoreSettings
from gateway.store.base import StoreUnavailable, StoreUnusable, Unconfirmed
from gateway.store.migrate import migrate
from gateway.store.redis.cluster import shard_of
from tests.support.clocks import stopped_clock
from tests.support.cluster import cluster
from tests.support.connections import eventually, put
from tests.support.valkey import HOST, free_port, wait_until

PASSWORD = "s3cret/@"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """Each test leaves it whole."""
    with cluster(tmp_path_factory.mktemp("cluster"), password=PASSWORD, aof="no") as whole:
        yield whole


@pytest.fixture(autouse=True)
def _at_rest(request):
    if "nodes" in request.fixturenames:
        nodes = request.getfixturevalue("nodes")
        for node in nodes.primaries:
            wait_until(node.is_up)
            node.call("FLUSHALL")
        wait_until(nodes.primary.has_replica)


def increment(tx):
    tx.put("n", b"%d" % (int(tx.get("n") or 0) + 1), NEVER)


def through(node):
    return node.url.replace("redis:", "redis+cluster:")


async def test_each_namespace_is_on_one_node_and_together_they_use_them_all(connect, nodes):
    homes = set()
    for name in ("a", "b", "c", "équipe"):
        store = await connect(through(nodes.replica), namespace=name)
        await store.transact(lambda tx: (increment(tx), tx.add("s", "m", NEVER)))
        assert (await store.members("s", limit=2), await store.warnings()) == (["m"], [])
        (home,) = [node for node in nodes.primaries if node.call("KEYS", f"{{{name}}}*")]
        homes.add(home)
    assert len(homes) == 3


async def test_a_wrong_url_is_explained(connect, nodes, valkey):
    for url, complaint in [
        (nodes.others[0].url, r"write redis\+cluster://"),
        (through(valkey), "cluster support disabled"),
        (nodes.url + "/1", "must look like"),
        (nodes.url.replace("s3cret", "s3cret-guess"), "no node names a primary: .*password"),
        (f"redis+cluster://{HOST}:{free_port()}", "no node names a primary"),
    ]:
        with pytest.raises(StoreUnusable, match=complaint) as error:
            await connect(url)
        assert "s3cret" not in str(error.value)


def test_a_node_without_a_host_is_where_the_one_asked_is():
    ranges = [[0, 9, [b"a", 1, b"id"]], [10, 19, [None, 2, b"id", []], [b"", 3, b"id"]]]
    assert [shard_of(slot, ranges, "asked") for slot in (9, 10, 20)] == [
        [("a", 1)],
        [("asked", 2), ("asked", 3)],
        [],
    ]


@pytest.mark.parametrize("moved_first", [0, 1, 1000], ids=["none", "some", "all"])
async def test_transactions_wait_while_the_slot_moves_and_each_runs_once(connect, nodes, moved_first):
    source, target = nodes.primary, nodes.others[0]
    store = await connect(nodes.url)
    await store.transact(increment)
    for _ in range(2):  # there and back
        nodes.begin_move(source, target)
        nodes.move_keys(source, target, moved_first)
        source.call("CONFIG", "RESETSTAT")
        waiting = asyncio.gather(*(store.transact(increment) for _ in range(20)))
        await asyncio.to_thread(
            wait_until, lambda s=source: "cmdstat_persist" in s.call("INFO", "commandstats")
        )
        assert not waiting.done()
        nodes.finish_move(source, target)
        await waiting
        source, target = target, source
    assert await store.get("n") == b"41"


async def test_a_move_that_outlasts_the_timeout_refuses_work_and_leaves_none_in_doubt(connect, nodes):
    store = await connect(nodes.url, timeout=500, durability="replicated")
    nodes.begin_move(nodes.primary, nodes.others[0])
    for _ in range(2):
        with pytest.raises(StoreUnavailable, match="slot is moving") as refusal:
            await put(store, b"v")
        assert not isinstance(refusal.value, Unconfirmed)
    for node in (nodes.primary, nodes.others[0]):
        node.cluster("SETSLOT", nodes.slot, "STABLE")
    assert await eventually(lambda: store.get("k")) is None


async def test_a_scan_does_not_take_a_slot_that_has_left_for_an_empty_one(connect, nodes):
    store, ends = await connect(nodes.url), (nodes.primary, nodes.others[0])
    for source, target in (ends, ends[::-1]):
        await store.count("s")
        nodes.begin_move(source, target)
        nodes.finish_move(source, target)
        with pytest.raises(StoreUnavailable):
            await store.prolong("policy", 1)


async def test_a_cluster_that_is_down_is_waited_for(connect, nodes):
    store = await connect(nodes.url)
    nodes.primary.cluster("DELSLOTS", nodes.slot)
    nodes.primary.call("CONFIG", "RESETSTAT")
    writing = asyncio.create_task(put(store, b"v"))
    await asyncio.to_thread(
        wait_until, lambda: "errorstat_CLUSTERDOWN" in nodes.primary.call("INFO", "errorstats")
    )
    nodes.primary.cluster("ADDSLOTS", nodes.slot)
    await writing
    assert await store.get("k") == b"v"


async def test_a_sqlite_store_is_migrated_into_it(connect, nodes, tmp_path):
    source = StoreSettings(f"sqlite:{tmp_path}/old.db", tmp_path, namespace=uuid.uuid4().hex)
    old = await connect(source.url)
    await put(old, b"v")
    await old.close()
    assert (await migrate(source, nodes.url, stopped_clock())).records == 1
    assert await (await connect(nodes.url, namespace=source.namespace)).get("k") == b"v"
    with pytest.raises(StoreUnusable, match="already holds"):
        await migrate(source, nodes.url, stopped_clock())


async def test_a_planned_failover_fails_nobody(connect, nodes):
    store, count = await connect(nodes.url), 0
    nodes.replica.cluster("FAILOVER")
    async with asyncio.timeout(30):
        while nodes.primary.is_primary():
            await store.transact(increment)
            count += 1
    nodes.note_failover()
    await store.transact(increment)
    assert await store.get("n") == b"%d" % (count + 1)


async def test_the_successor_is_found_when_the_only_node_in_the_url_dies(connect, nodes):
    store = await connect(through(nodes.primary), timeout=2000, durability="replicated")
    await put(store, b"v")
    nodes.primary.kill()
    await asyncio.to_thread(nodes.note_failover)
    await asyncio.to_thread(wait_until, nodes.primary.is_up)
    with pytest.raises(StoreUnavailable):  # it has no replica yet
        await put(store, b"alone")
    nodes.replica.start()
    assert await eventually(lambda: store.get("k")) == b"v"
