"""With `on_failure: allow`, a gateway starts while the store is down."""

import asyncio

import pytest

from tests.support.fleet import text, texts, until_ready
from tests.support.rig import until

ALLOW = "timeout: 10s, on_failure: allow"
TWO_AN_HOUR = "policies: {two: {quota: {max: 2, window: 1h}, per: recipient}}"
OPTED_OUT = "+14155550150"


async def test_it_counts_alone_and_then_shares_the_fleets_key_counts_and_time(fleet, sandbox):
    (early,) = await fleet.start(1, TWO_AN_HOUR)
    assert (await text(early, "before", key="k")).status == "sent"
    assert (
        await early.admin("POST", f"/api/people/{OPTED_OUT}/opt-out", json={"reason": "By phone"})
    ).code == 200
    fleet.server.stop()

    late = await fleet.member(TWO_AN_HOUR, store=ALLOW, ahead=7200).start()
    assert [(await late.admin("GET", path)).code for path in ("/healthz", "/readyz")] == [200, 503]
    assert [(await text(late, "during")).code for _ in range(3)] == [200, 200, 429]

    fleet.server.start()
    await until_ready(late)
    assert (await text(late, "before", key="k")).status == "replayed"
    assert (await text(late, number=OPTED_OUT)).code == 403
    assert [(await text(late, "after")).code for _ in range(2)] == [200, 429]
    assert texts(sandbox.sendblue) == ["before", "during", "during", "after"]
    assert not late.logged("the store has lost its data") + late.logged("the clock has stepped")


async def test_clients_are_known_before_and_after_it_joins(fleet):
    token = "a-token-that-is-long-enough-to-be-one"
    fleet.server.stop()
    late = await fleet.member(f"clients: {{app: {{token: {token}}}}}", store=ALLOW).start()

    async def send():
        headers = {"Sendgate-Token": token, "sb-api-key-id": "id", "sb-api-secret-key": "secret"}
        body = {"number": "+14155550123", "from_number": "+15555550100", "content": "Hello"}
        return (await late.request("POST", "/imessage/api/send-message", headers=headers, json=body)).status

    assert await send() == "sent"
    fleet.server.start()
    await until_ready(late)
    assert await send() == "sent"


async def test_with_another_secret_it_says_so_and_never_writes_to_the_store(fleet):
    (early,) = await fleet.start(1)
    await early.kill()
    fleet.server.stop()
    late = await fleet.member(store=ALLOW, SENDGATE_SECRET_KEY="not the secret of this fleet").start()
    fleet.server.start()
    await until(lambda: any("another key" in line["reason"] for line in late.logged("cannot join the store")))
    fleet.server.call("CONFIG", "RESETSTAT")
    assert (await text(late)).status == "sent"
    assert (await late.admin("GET", "/readyz")).code == 503
    assert "cmdstat_set" not in fleet.server.call("INFO", "commandstats")


@pytest.mark.parametrize("obstacle", ["reject", "no secret", "wrong password"])
async def test_otherwise_it_does_not_start(fleet, obstacle):
    if obstacle == "wrong password":
        fleet.server.call("CONFIG", "SET", "requirepass", "another")
    else:
        fleet.server.stop()
    environ = {"SENDGATE_SECRET_KEY": ""} if obstacle == "no secret" else {}
    gateway = fleet.member(store="on_failure: reject" if obstacle == "reject" else ALLOW, **environ)
    await gateway.launch()
    assert await asyncio.wait_for(gateway.exited(), 30) != 0
    assert "cannot use the store" in "".join(gateway.output)
