import asyncio

from tests.support.fleet import text, texts, until_listed, until_ready
from tests.support.rig import until

TWO_AN_HOUR = """
    policies:
      two: {quota: {max: 2, window: 1h}}
    """


async def test_without_the_store_a_gateway_refuses_or_counts_alone_and_recovers_by_itself(fleet, sandbox):
    strict, lenient = await asyncio.gather(
        fleet.member(TWO_AN_HOUR).start(),
        fleet.member(TWO_AN_HOUR, store="timeout: 10s, on_failure: allow").start(),
    )
    assert (await text(strict, "before")).status == "sent"
    fleet.server.stop()

    for gateway in (strict, lenient):
        await until_ready(gateway, 503)
        assert (await gateway.admin("GET", "/healthz")).code == 200
        assert await gateway.metric("sendgate_store_up") == 0
    refused = await text(strict, "refused")
    assert (refused.code, refused.status, refused.policy) == (503, "rejected", "store")
    assert [(await text(lenient, "during")).code for _ in range(3)] == [200, 200, 429]

    fleet.server.start()
    for gateway in (strict, lenient):
        await until_ready(gateway)
    assert [(await text(gateway, "after")).code for gateway in (strict, lenient)] == [200, 429]
    assert texts(sandbox.sendblue) == ["before", "during", "during", "after"]


async def test_a_send_refused_while_the_store_hung_costs_nothing_though_its_write_landed(fleet, sandbox):
    (gateway,) = await fleet.start(1, TWO_AN_HOUR, store="timeout: 2s")
    fleet.server.freeze()
    refused = await text(gateway, "a", key="k")
    assert (refused.code, refused.status) == (503, "rejected")
    assert (await text(gateway, "b")).code == 503
    fleet.server.thaw()

    await until(lambda: fleet.server.call("KEYS", "*log:imessage:failed"))
    assert [(await text(gateway, "a", key="k")).status, (await text(gateway, "b")).status] == ["sent"] * 2
    assert texts(sandbox.sendblue) == ["a", "b"]


async def test_a_caller_is_not_told_that_nothing_was_sent_if_its_message_may_be_queued(fleet):
    policies = "policies: {one: {quota: {max: 1, window: 1h}, on_limit: {defer: 2h}}}"
    (gateway,) = await fleet.start(1, policies, store="timeout: 2s, on_failure: allow")
    assert [(await text(gateway, content)).status for content in "ab"] == ["sent", "deferred"]
    fleet.server.freeze()
    answer = await text(gateway, "c")
    fleet.server.thaw()

    assert (answer.code, answer.status) == (503, "unknown")
    await until_listed(gateway, "deferred", 2)


async def test_a_store_that_could_lose_state_is_warned_of_at_start(fleet):
    fleet.server.call("CONFIG", "SET", "appendonly", "no", "maxmemory", "1gb")
    fleet.server.call("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
    (gateway,) = await fleet.start(1)
    assert gateway.logged("the store has no append-only file")
    assert gateway.logged("with maxmemory-policy allkeys-lru")
