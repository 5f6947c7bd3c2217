import asyncio
import uuid
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.clock import NEVER
from gateway.config.model import StoreSettings
from gateway.ledger import Charge, Entry
from gateway.store import open_store
from gateway.store.base import StoreUnavailable, StoreUnusable
from gateway.store.migrate import Copied, migrate
from gateway.store.vault import open_vault
from tests.support.clocks import START, advance, stopped_clock
from tests.support.valkey import Valkey

HOUR = 3_600_000


@pytest.fixture
def source(tmp_path):
    return StoreSettings(
        f"sqlite:{tmp_path / 'sendgate.db'}",
        tmp_path / "sendgate.key",
        namespace=uuid.uuid4().hex,
        timeout=10_000,
    )


@asynccontextmanager
async def opened(settings, url=None):
    store = await open_store(replace(settings, url=url or settings.url), stopped_clock())
    try:
        yield store
    finally:
        await store.close()


async def fill(source):
    def write(tx):
        tx.put("expired", b"v", START)
        tx.put("opt-out", b"\x00\xff", NEVER)
        for n in range(2500):
            tx.put(f"k{n}", bytes(1000), START + HOUR + n)
            tx.add("set", f"m{n:04}", START + HOUR + n)
            tx.enter(Entry(["long", f"short-{n}"], START - n, 2, START - n + HOUR))

    async with opened(source) as store:
        await store.transact(write)


async def survey(store):
    def read(tx):
        charge = Charge(["long", "short-7"], 1, 2, tx.now, HOUR, 1, tx.now - HOUR)
        return tx.get_many(["expired", "opt-out", *(f"k{n}" for n in range(2500))]), tx.measure(charge)

    return await store.transact(read), await store.members("set", limit=9999)


async def test_both_stores_answer_alike_afterwards_and_as_things_expire(source, valkey):
    await fill(source)
    assert await migrate(source, valkey.url, stopped_clock()) == Copied(2501, 2500, 5000)
    async with opened(source) as old, opened(source, valkey.url) as new:
        for span in (0, HOUR - 1000, 2000, HOUR):
            advance(old.clock, span)
            advance(new.clock, span)
            assert await survey(new) == await survey(old)
        assert await new.get("opt-out") == b"\x00\xff"


async def test_a_running_gateway_must_be_stopped_first(source, valkey):
    async with opened(source):
        with pytest.raises(StoreUnusable, match=r"process \d+.*must be stopped"):
            await migrate(source, valkey.url, stopped_clock())


async def test_a_namespace_that_holds_state_is_left_alone(source, valkey):
    await fill(source)
    async with opened(source, valkey.url) as other:
        await other.transact(lambda tx: tx.put("opt-out", b"theirs", NEVER))
        with pytest.raises(StoreUnusable, match="already holds"):
            await migrate(source, valkey.url, stopped_clock())
        assert await other.get("opt-out") == b"theirs"


async def test_an_unfinished_copy_is_closed_to_gateways_and_a_second_run_counts_nothing_twice(
    source, tmp_path
):
    await fill(source)
    with Valkey(tmp_path / "small") as server:
        await migrate(source, server.url, stopped_clock())
        almost_enough = server.call("INFO")["used_memory"] - 100_000
        server.call("FLUSHALL", "SYNC")
        server.call("CONFIG", "SET", "maxmemory", almost_enough)
        with pytest.raises(StoreUnavailable, match="maxmemory"):
            await migrate(source, server.url, stopped_clock())
        assert server.call("EXISTS", f"{{{source.namespace}}}l:long")
        with pytest.raises(StoreUnusable, match="still migrating from"):
            await open_store(replace(source, url=server.url), stopped_clock())

        server.call("CONFIG", "SET", "maxmemory", 0)
        await migrate(source, server.url, stopped_clock())
        async with opened(source) as old, opened(source, server.url) as new:
            assert await survey(new) == await survey(old)


async def test_the_source_must_be_an_existing_sqlite_store(source, valkey, tmp_path):
    with pytest.raises(StoreUnusable, match="no store at"):
        await migrate(source, valkey.url, stopped_clock())
    assert not list(tmp_path.iterdir())
    with pytest.raises(StoreUnusable, match="already names a Redis server"):
        await migrate(replace(source, url=valkey.url), valkey.url, stopped_clock())


async def test_following_the_commands_advice_opens_what_was_encrypted(source, valkey, tmp_path):
    async with opened(source) as store:
        sealed = (await open_vault(store, source.key_file, {})).seal(b"hello")
    (file := tmp_path / "sendgate.yaml").write_text(
        f"version: 1\nstore: {{namespace: '{source.namespace}'}}\n"
        "upstreams: {sms: {provider: sendblue}}\n"
    )

    def run():
        return CliRunner().invoke(main, ["migrate", str(file), "--to", valkey.url])

    first, second = await asyncio.to_thread(run), await asyncio.to_thread(run)
    assert first.exit_code == 0, first.output
    assert f"Set SENDGATE_SECRET_KEY on every gateway to the text in {source.key_file}" in first.output
    assert second.exit_code == 1
    assert "just change store.url" in second.output
    async with opened(source, valkey.url) as store:
        environ = {"SENDGATE_SECRET_KEY": source.key_file.read_text()}
        assert (await open_vault(store, tmp_path / "elsewhere", environ)).unseal(sealed) == b"hello"
