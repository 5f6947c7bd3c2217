import asyncio
import time
from collections import Counter

from gateway.clock import HOUR, SECOND
from tests.support.fleet import text, texts
from tests.support.rig import until


async def test_three_gateways_admit_exactly_max_and_deliver_each_key_once(fleet, sandbox):
    gateways = await fleet.start(
        3,
        """
        policies:
          everybody: {match: {upstream: push}, quota: {max: 100, window: 1h}}
          each: {match: {upstream: push}, quota: {max: 4, window: 1h}, per: recipient}
        """,
    )
    answers = await asyncio.gather(
        *(gateway.push(f"user-{n % 26}", text=f"{n}") for n in range(100) for gateway in gateways)
    )
    assert Counter(answer.status for answer in answers) == {"sent": 100, "rejected": 200}
    received = Counter(delivery.recipients for delivery in sandbox.onesignal.deliveries)
    assert (received.total(), max(received.values())) == (100, 4)

    answers = await asyncio.gather(
        *(text(gateway, f"{n}", key=f"key-{n}") for n in range(30) for gateway in gateways)
    )
    assert Counter(answer.status for answer in answers) == {"sent": 30, "replayed": 60}
    assert sorted(map(int, texts(sandbox.sendblue))) == list(range(30))


async def test_a_duplicate_at_another_gateway_waits_for_the_first_answer(fleet, sandbox):
    one, other = await fleet.start(2)
    sandbox.sendblue.faults.latency = 1
    sending = asyncio.create_task(text(one, key="k"))
    await until(lambda: sandbox.sendblue.deliveries)
    second, first = await text(other, key="k"), await sending
    assert (first.status, second.status) == ("sent", "replayed")
    assert (second.id, second.body) == (first.id, first.body)
    assert len(sandbox.sendblue.requests) == 1


async def test_hosts_whose_clocks_are_hours_apart_keep_one_time(fleet, sandbox):
    policies = """
        policies:
          hourly: {match: {upstream: push}, quota: {max: 3, window: 1h}}
          spaced: {match: {upstream: imessage}, quota: {max: 1, window: 1s}, on_limit: {defer: 1m}}
        """
    behind, ahead = gateways = await asyncio.gather(
        fleet.member(policies, ahead=-7200).start(), fleet.member(policies, ahead=7200).start()
    )
    assert behind.logged("this host's clock")[0]["ahead_seconds"] < -7100
    assert ahead.logged("this host's clock")[0]["ahead_seconds"] > 7100

    began = time.time() * SECOND
    answers = [await gateway.push("ann", text=f"{n}") for n in range(3) for gateway in gateways]
    assert [answer.status for answer in answers] == ["sent"] * 3 + ["rejected"] * 3
    (retry_at,) = {answer.retry_at for answer in answers[3:]}
    assert began - 5 * SECOND < retry_at - HOUR < time.time() * SECOND + 5 * SECOND

    await behind.kill()  # so that the outbox moves only if the other's time does
    for content in ("first", "second"):
        await text(ahead, content)
    await until(lambda: texts(sandbox.sendblue) == ["first", "second"])


async def test_a_pause_and_a_providers_back_off_hold_at_every_gateway(fleet, sandbox):
    one, other = await fleet.start(2)
    assert (await text(other)).status == "sent"
    assert (await one.admin("POST", "/api/upstreams/imessage/pause", json={})).code == 200
    paused = await text(other)
    assert (paused.code, paused.policy) == (503, "imessage/paused")
    await one.admin("POST", "/api/upstreams/imessage/resume", json={})
    assert (await text(other)).status == "sent"

    sandbox.onesignal.faults.retry_after = 600
    sandbox.onesignal.faults.script("throttle")
    await one.push("ann")
    held = await other.push("bob")
    assert (held.code, held.policy) == (429, "push/provider-backoff")
    assert len(sandbox.onesignal.requests) == 1


async def test_a_gateway_with_another_secret_refuses_to_start(fleet):
    await fleet.start(1)
    stranger = fleet.member(SENDGATE_SECRET_KEY="a secret that nobody else has")
    await stranger.launch()
    assert await stranger.exited() == 1
    assert "encrypted under another key" in (output := "".join(stranger.output))
    assert "nobody else" not in output
