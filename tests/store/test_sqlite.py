import asyncio
import os
import resource
import sys
from contextlib import closing
from functools import partial
from itertools import count

import apsw
import pytest

from gateway.clock import NEVER
from gateway.config.model import StoreSettings
from gateway.ledger import Charge, Entry
from gateway.store import open_store
from gateway.store.base import StoreFull, StoreUnusable
from tests.support.clocks import START, advance, stopped_clock


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "sendgate.db"


@pytest.fixture
def store_settings(path):
    return StoreSettings(f"sqlite:{path}", path.with_name("key"))


async def test_the_file_is_private(store, path):
    assert path.stat().st_mode & 0o777 == 0o600


async def test_the_sqlite_in_use_cannot_lose_a_commit_to_a_checkpoint(store):
    version = store._db.execute("SELECT sqlite_version()").get
    assert tuple(map(int, version.split("."))) >= (3, 51, 3)


async def test_a_transaction_that_fails_or_is_cancelled_leaves_the_rest_of_its_group_alone(store):
    def write(key, tx):
        tx.put(key, b"v", NEVER)
        if key == "fails":
            raise ValueError(key)

    keys = ["before", "fails", "cancelled", "after"]
    group = [asyncio.create_task(store.transact(partial(write, key))) for key in keys]
    await asyncio.sleep(0)
    group[2].cancel()
    outcomes = await asyncio.gather(*group, return_exceptions=True)
    assert [type(each) for each in outcomes] == [type(None), ValueError, asyncio.CancelledError, type(None)]
    assert [await store.get(key) for key in keys] == [b"v", None, None, b"v"]


async def test_a_second_gateway_is_refused_but_a_tool_is_not(store, store_settings):
    with pytest.raises(StoreUnusable, match=r"another gateway \(process \d+\) is already using"):
        await open_store(store_settings, stopped_clock())
    tool = await open_store(store_settings, stopped_clock(), exclusive=False)
    await tool.transact(lambda tx: tx.put("k", b"v", NEVER))
    await tool.close()
    assert await store.get("k") == b"v"


async def test_a_tools_writes_reach_a_ledger_that_is_held_in_memory(store, store_settings):
    charge = Charge(["a"], 1, 1000, START, 60_000, 1, 0)
    await store.transact(lambda tx: tx.enter(Entry(["a"], START, 100, NEVER)))
    await store.transact(lambda tx: tx.measure(charge))
    tool = await open_store(store_settings, stopped_clock(), exclusive=False)
    await tool.transact(lambda tx: tx.enter(Entry(["a"], START, 5, NEVER)))
    await tool.close()
    assert (await store.transact(lambda tx: tx.measure(charge))).used == 105


@pytest.mark.parametrize(
    ("statement", "complaint"),
    [("PRAGMA user_version = 99", "is in format 99"), ("PRAGMA application_id = 1", "another program's")],
)
async def test_a_file_of_another_format_is_refused(store_settings, path, statement, complaint):
    await (await open_store(store_settings, stopped_clock())).close()
    with closing(apsw.Connection(str(path))) as db:
        db.execute(statement)
    with pytest.raises(StoreUnusable, match=complaint):
        await open_store(store_settings, stopped_clock())


async def test_a_file_that_is_no_database_is_left_alone(store_settings, path):
    path.parent.mkdir()
    path.write_text("my notes, " * 100)
    with pytest.raises(StoreUnusable, match="not a database"):
        await open_store(store_settings, stopped_clock())
    assert path.read_text() == "my notes, " * 100


async def test_a_full_disk_fails_the_whole_transaction_and_the_store_recovers(store):
    def write(tx):
        tx.enter(Entry(["a"], START, 1, NEVER))
        tx.put("big", bytes(1_000_000), NEVER)

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, usual[1]))
    try:
        with pytest.raises(StoreFull):
            await store.transact(write)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    await store.transact(write)
    assert (await store.transact(lambda tx: tx.measure(Charge(["a"], 1, 9, START, 1000, 1, 0)))).used == 1


async def test_the_sweep_removes_what_has_expired_and_nothing_else(store, path):
    def fill(tx):
        for n in range(2500):
            expires = NEVER if n % 500 == 0 else START + 1
            tx.put(f"k{n}", b"v", expires)
            tx.add("set", f"m{n}", expires)
            tx.enter(Entry(["ledger"], n, 1, expires))

    await store.transact(fill)
    advance(store.clock, 1)
    await store.sweep()
    with closing(apsw.Connection(str(path))) as db:
        for table in ("records", "members", "entries"):
            assert db.execute(f"SELECT count(*) FROM {table}").fetchone() == (5,)


async def write_until_the_log_restarts(store, path):
    def restarts():
        with path.with_name("sendgate.db-wal").open("rb") as log:
            return log.read(16)[12:]  # the header's count of checkpoints

    await store.transact(lambda tx: tx.put("first", b"v", NEVER))
    before = restarts()
    for n in count():
        await store.transact(lambda tx, n=n: tx.put(f"k{n}", bytes(100_000), NEVER))
        if restarts() != before:
            return
        if path.with_name("sendgate.db-wal").stat().st_size > 60 * 2**20:
            await asyncio.sleep(0.05)  # for a slow disk


async def test_the_log_is_copied_into_the_file_and_starts_again_while_writes_go_on(store, path):
    await write_until_the_log_restarts(store, path)
    assert path.stat().st_size > 40 * 2**20
    assert path.with_name("sendgate.db-wal").stat().st_size < 128 * 2**20


async def test_a_checkpoint_keeps_the_lock_that_stops_another_process_from_removing_the_log(store, path):
    await write_until_the_log_restarts(store, path)
    visit = "import apsw, sys; db = apsw.Connection(sys.argv[1]); db.pragma('schema_version'); db.close()"
    visitor = await asyncio.create_subprocess_exec(sys.executable, "-c", visit, path)
    assert await visitor.wait() == 0
    assert path.with_name("sendgate.db-wal").exists()


async def test_a_checkpoint_leaves_the_priority_of_requests_alone(store, path):
    before = os.nice(0)
    await write_until_the_log_restarts(store, path)
    assert os.nice(0) == before
