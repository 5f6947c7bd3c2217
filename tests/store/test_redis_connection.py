"""Reaching the server, losing it and finding it again."""

import asyncio
import time

import pytest
from redis.asyncio.connection import DefaultParser
from redis.exceptions import NoScriptError, ReadOnlyError

from gateway.clock import NEVER
from gateway.store.base import StoreUnavailable, StoreUnusable
from gateway.store.redis.pipeline import REDIRECTS, socket_of
from gateway.store.redis.server import Server
from tests.support.connections import eventually, put
from tests.support.valkey import HOST, SERVICE, Valkey, behind_tls, free_port, wait_until, watched

PASSWORD = "s3cret/@:%+ word"


async def test_a_password_is_needed_and_never_shown(connect, tmp_path):
    with Valkey(tmp_path, password=PASSWORD) as server:
        assert await (await connect(server.url)).get("k") is None
        for credentials in ("", ":s3cret-guess@"):
            with pytest.raises(StoreUnusable, match=f"{server.port}: the user name or password") as error:
                await connect(f"redis://{credentials}{HOST}:{server.port}")
            assert "s3cret" not in str(error.value)


async def test_a_password_that_the_server_quotes_is_not_shown(connect, tmp_path):
    with Valkey(tmp_path, config=['rename-command AUTH ""']) as server:
        with pytest.raises(StoreUnusable, match="unknown command") as error:
            await connect(f"redis://:s3cret@{HOST}:{server.port}")
        assert "s3cret" not in str(error.value)


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("redis://:s3cret@{address}", "cannot use the store at 127.0.0.1"),
        ("redis+sentinel://:s3cret@{address}/main", "no Sentinel names a primary"),
        ("redis://:s3cret/x@{address}", "percent-encoded"),
        ("redis://:s3cret?x@{address}", "percent-encoded"),
        ("redis://:s3cret@{address}/first", "must look like"),
        ("redis://:s3cret@{address},{address}", "must look like"),
        ("redis+sentinel://:s3cret@{address}", "must look like"),
        ("http://:s3cret@{address}", "must look like"),
        ("redis://{address}?password=s3cret", "option that does not apply"),
        ("redis://{address}?ssl_ca_certs=ca.pem", "option that does not apply"),
        ("rediss://{address}?ssl_ca_certs=missing.pem", "missing.pem, which is not a file"),
    ],
)
async def test_a_url_that_leads_nowhere_is_explained(connect, url, complaint):
    with pytest.raises(StoreUnusable, match=complaint) as error:
        await connect(url.format(address=f"{HOST}:{free_port()}"))
    assert "s3cret" not in str(error.value)


async def test_tls_trusts_only_the_named_authority(connect, tmp_path):
    with Valkey(tmp_path, password=PASSWORD) as server:
        async with behind_tls(server) as url:
            store = await connect(url)
            await put(store, b"v")
            assert await (await connect(server.url)).get("k") == b"v"
            await store.close()
            with pytest.raises(StoreUnusable, match="certificate verify failed"):
                await connect(url.partition("?")[0])


async def test_namespaces_and_databases_are_apart(connect, tmp_path):
    with Valkey(tmp_path) as server:
        await put(await connect(server.url), b"v")
        assert await (await connect(server.url, namespace="other")).get("k") is None
        assert await (await connect(server.url.removesuffix("0") + "1")).get("k") is None
        with pytest.raises(StoreUnusable, match="namespace must be"):
            await connect(server.url, namespace="sendgate}r:")


async def test_another_format_is_refused(connect, valkey):
    valkey.call("SET", "{future}format", 99)
    with pytest.raises(StoreUnusable, match="in format 99, and this release reads up to format 2"):
        await connect(valkey.url, namespace="future")


async def test_a_restart_is_survived_with_the_append_only_file(connect, tmp_path):
    with Valkey(tmp_path, aof="always") as server:
        store = await connect(server.url)
        await put(store, b"v")
        server.kill()
        for attempt in (store.time, lambda: store.count("s"), lambda: put(store, b"lost")):
            with pytest.raises(StoreUnavailable):
                await attempt()
        server.start()
        assert await eventually(lambda: store.get("k")) == b"v"


async def test_a_frozen_server_fails_every_caller_and_no_script_is_sent_again(connect, tmp_path):
    with Valkey(tmp_path) as server:
        store = await connect(server.url, timeout=1000)
        server.freeze()
        outcomes = await asyncio.gather(*(put(store, b"v") for _ in range(10)), return_exceptions=True)
        assert all(isinstance(each, StoreUnavailable) and "within 1s" in str(each) for each in outcomes)
        with pytest.raises(StoreUnavailable):
            put(store, b"later").send(None)  # without a single wait
        server.thaw()
        await eventually(store.time)
        assert server.call("INFO", "commandstats").get("cmdstat_evalsha", {"calls": 0})["calls"] <= 10
        await eventually(lambda: put(store, b"again"))


async def test_a_busy_event_loop_is_not_taken_for_a_dead_server(connect, valkey):
    store = await connect(valkey.url, timeout=500, namespace="busy")
    writing = asyncio.create_task(put(store, b"v"))
    for _ in range(2):
        await asyncio.sleep(0)
        time.sleep(0.6)
    await writing
    assert await store.get("k") == b"v"


async def test_a_cancelled_caller_does_not_take_anothers_answer(connect, valkey):
    store = await connect(valkey.url, namespace="cancel")
    await store.transact(lambda tx: tx.add("s", "m", NEVER))
    abandoned = asyncio.create_task(store.count("empty"))
    await asyncio.sleep(0)
    abandoned.cancel()
    assert await store.count("s") == 1


async def test_a_replica_is_refused_until_it_is_the_primary_again(connect, tmp_path):
    with Valkey(tmp_path) as server:
        store = await connect(server.url)
        server.call("REPLICAOF", HOST, free_port())
        with pytest.raises(StoreUnavailable, match="read-only replica"):
            await put(store, b"v")
        with pytest.raises(StoreUnusable, match="read-only replica"):
            await connect(server.url)
        server.call("REPLICAOF", "NO", "ONE")
        await eventually(lambda: put(store, b"v"))


@pytest.mark.parametrize("fault", ["kill", "freeze"])
async def test_a_failover_is_followed(connect, tmp_path, fault):
    with watched(tmp_path, password=PASSWORD, sentinel_password=PASSWORD) as group:
        with_dead_sentinel = group.url.replace("@", f"@{HOST}:{free_port()},")
        store = await connect(with_dead_sentinel, timeout=2000)
        await put(store, b"before")
        group.wait_for_replica()
        getattr(group.primary, fault)()
        assert await eventually(lambda: store.get("k")) == b"before"
        await eventually(lambda: put(store, b"after"))
        assert group.replica.call("GET", "{sendgate}r:k").endswith(b"after")


async def test_a_deposed_primary_is_left_while_it_still_takes_writes(connect, tmp_path):
    with watched(tmp_path) as group:
        store = await connect(group.url)
        group.primary.call("ACL", "SETUSER", "default", "-slaveof", "-replicaof")  # it never hears the news
        wait_until(lambda: group.sentinels[0].call("SENTINEL", "FAILOVER", SERVICE))
        wait_until(lambda: group.replica.call("INFO")["role"] == "master")
        async with asyncio.timeout(30):
            while not group.replica.call("EXISTS", "{sendgate}r:k"):
                await eventually(lambda: put(store, b"v"))
                await asyncio.sleep(0.05)
        assert group.primary.call("INFO")["role"] == "master"


@pytest.mark.parametrize(
    ("options", "durability", "advice"),
    [
        ({"aof": "everysec"}, "process", []),
        ({"aof": "always"}, "power", []),
        ({}, "process", ["set appendonly yes"]),
        ({"aof": "everysec"}, "power", ["set appendfsync always"]),
        (
            {"aof": "always", "config": ["maxmemory 1gb", "maxmemory-policy volatile-lru"]},
            "process",
            ["set maxmemory-policy noeviction"],
        ),
        (
            {"config": ['rename-command CONFIG ""']},
            "power",
            ["set appendonly yes", "make sure that it has appendfsync always"],
        ),
    ],
)
async def test_settings_that_could_lose_state_are_named(connect, tmp_path, options, durability, advice):
    with Valkey(tmp_path, **options) as server:
        warnings = await (await connect(server.url, durability=durability)).warnings()
    assert [warning.rpartition("; ")[2] for warning in warnings] == advice


async def test_redis_py_still_has_the_unpublished_parts_that_the_pipeline_uses(valkey):
    """Run this before raising its bound in pyproject.toml."""
    connection = await Server(valkey.url, 10, "any").connect()
    assert hasattr(connection, "_writer"), "redis.asyncio.Connection._writer is gone: see pipeline.socket_of"
    assert socket_of(connection).get_extra_info("peername") == (HOST, valkey.port)
    await connection.disconnect()
    kinds = {"NOSCRIPT no": NoScriptError, "READONLY no": ReadOnlyError}
    kinds |= dict.fromkeys(["MOVED 1 a:1", "ASK 1 a:1", "TRYAGAIN no", "CLUSTERDOWN no"], REDIRECTS)
    for reply, kind in kinds.items():
        assert isinstance(DefaultParser.parse_error(reply), kind), (
            f"DefaultParser.parse_error misreads {reply}"
        )
