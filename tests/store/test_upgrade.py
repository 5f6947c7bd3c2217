"""From format 1 to format 2. `test_released.py` runs a release's own store through it as well."""

import asyncio
import uuid
from contextlib import closing

import apsw
import pytest
import redis
from click.testing import CliRunner
from msgspec import DecodeError, msgpack

from gateway import keys
from gateway.cli import main
from gateway.clock import DAY, MINUTE
from gateway.config.model import StoreSettings
from gateway.message import packing
from gateway.store import open_store
from gateway.store.base import StoreUnusable
from gateway.store.upgrade import upgrade
from tests.support.clocks import stopped_clock
from tests.support.files import file
from tests.support.rig import until


@pytest.fixture
def on_valkey(valkey, tmp_path):
    settings = StoreSettings(valkey.url, tmp_path / "key", namespace=uuid.uuid4().hex, timeout=30_000)
    valkey.call("SET", f"{{{settings.namespace}}}format", 1)
    return settings


async def is_in_format_1(rig, valkey, person):
    """Whether a send to a new person is written as a release that knows only format 1 would read it."""
    sent = await rig.push(person)
    plain = rig.gateway.vault.unseal(await rig.gateway.store.get(keys.message(sent.id)))
    (tag,) = packing.unpack(sent.id, plain).tags
    index = f"{{{rig.store.namespace}}}s:{keys.messages_to(tag)}"
    try:
        return msgpack.decode(plain)["id"].encode() == valkey.call("ZRANGE", index, 0, 0)[0]
    except DecodeError:
        with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
            valkey.call("ZRANGE", index, 0, 0)
        return False


async def test_a_fleet_writes_format_1_until_the_upgrade_which_it_need_not_stop_for(rig, valkey, on_valkey):
    rig.store = on_valkey
    await rig.start(file())
    assert await is_in_format_1(rig, valkey, "ann")
    assert [await upgrade(on_valkey), await upgrade(on_valkey)] == [1, 2]

    async def has_noticed():
        return await rig.gateway.store.transact(lambda tx: tx.format) == 2

    await until(has_noticed)
    assert not await is_in_format_1(rig, valkey, "bob")
    for person in ("ann", "bob"):
        await rig.push(person)
        found = await rig.admin("GET", f"/api/messages?recipient=external_id:{person}")
        assert [each["status"] for each in found.json["messages"]] == ["sent", "sent"]


async def test_it_waits_for_gateways_of_an_older_release_to_go(valkey, on_valkey):
    store = await open_store(on_valkey, stopped_clock())
    now = await store.time()
    await store.transact(lambda tx: tx.put(keys.heartbeat("running"), b"alive", now + MINUTE))
    await store.transact(lambda tx: tx.put(keys.heartbeat("crashed"), b"alive", now - MINUTE))
    with pytest.raises(StoreUnusable, match=r"older release are using the store \(running\)"):
        await upgrade(on_valkey)
    await store.transact(lambda tx: tx.delete(keys.heartbeat("running")))
    assert await upgrade(on_valkey) == 1
    await store.close()


async def test_a_server_that_loses_its_data_is_not_upgraded_by_that(valkey, on_valkey):
    store = await open_store(on_valkey, stopped_clock())
    valkey.call("DEL", key := f"{{{on_valkey.namespace}}}format")
    store._link._pipeline.end(redis.RedisError("lost"))
    await store.transact(lambda tx: tx.put("k", b"v", tx.now + DAY))
    assert valkey.call("GET", key) == b"1"
    await store.close()


async def test_the_command_upgrades_a_file_once_its_gateway_has_stopped(tmp_path):
    settings = StoreSettings(f"sqlite:{tmp_path / 'old.db'}", tmp_path / "key")
    (path := tmp_path / "sendgate.yaml").write_text(
        "version: 1\nstore: {url: 'sqlite:old.db'}\nupstreams: {push: {provider: onesignal}}"
    )

    async def run():
        return (await asyncio.to_thread(CliRunner().invoke, main, ["upgrade", str(path)])).output

    assert "a new one needs no upgrade" in await run()
    await (await open_store(settings, stopped_clock())).close()
    with closing(apsw.Connection(str(tmp_path / "old.db"))) as db:
        db.pragma("user_version", 1)
    store = await open_store(settings, stopped_clock())
    assert await store.transact(lambda tx: tx.format) == 1
    assert "the gateway must be stopped for an upgrade" in await run()
    await store.close()
    assert "was in format 1, and is now in format 2" in await run()
    assert "already in format 2" in await run()
