import asyncio
import signal

import aiohttp
import pytest

from tests.support.fleet import text, texts, until_listed
from tests.support.rig import until

SPACED = """
    policies:
      spaced: {quota: {max: 1, window: 1s}, per: recipient, on_limit: {defer: 1h}}
    """


async def test_a_dead_gateways_outbox_is_taken_over_and_its_attempts_are_never_doubled(fleet, sandbox):
    (doomed,) = await fleet.start(1, SPACED)
    for standin in (sandbox.onesignal, sandbox.sendblue):
        standin.faults.script(None, "hang_after")
    for content in "abc":
        await asyncio.gather(doomed.push("ann", text=content), text(doomed, content))
    await until(lambda: texts(sandbox.onesignal) == texts(sandbox.sendblue) == ["a", "b"])
    await doomed.kill()
    fleet.expire_heartbeats()

    (heir,) = await fleet.start(1, SPACED)
    await until(lambda: texts(sandbox.onesignal) == texts(sandbox.sendblue) == ["a", "b", "c"])
    assert sandbox.onesignal.counters["replayed"] == 1  # repeated under its key
    assert len(sandbox.sendblue.requests) == 3  # not repeated, but listed
    await until_listed(heir, "unknown", 1)


async def test_a_retry_learns_that_its_dead_gateway_may_have_sent_it(fleet, sandbox):
    doomed, heir = await fleet.start(2)
    for standin in (sandbox.onesignal, sandbox.sendblue):
        standin.faults.script("hang_after")
    calls = [asyncio.create_task(call) for call in (doomed.push("ann", key="k"), text(doomed, key="k"))]
    await until(lambda: sandbox.onesignal.deliveries and sandbox.sendblue.deliveries)
    await doomed.kill()
    for call in calls:
        with pytest.raises(aiohttp.ClientError):
            await call
    fleet.expire_heartbeats()

    assert (await heir.push("ann", key="k")).status == "sent"
    assert (await text(heir, key="k")).status == "unknown"
    assert len(sandbox.onesignal.deliveries) == len(sandbox.sendblue.deliveries) == 1


async def test_a_frozen_gateway_that_wakes_cannot_send_what_was_taken_from_it(fleet, sandbox):
    sleeper, heir = await fleet.start(2)
    # Turned away once, so the message is in the sleeper's hands while it waits to try again.
    sandbox.sendblue.faults.retry_after = 3
    sandbox.sendblue.faults.script("unavailable")
    call = asyncio.create_task(text(sleeper, key="k"))
    await until(lambda: sandbox.sendblue.requests)
    sleeper.signal(signal.SIGSTOP)
    fleet.expire_heartbeats()
    await until_listed(heir, "unknown", 1)

    sleeper.signal(signal.SIGCONT)
    assert (await call).status == "unknown"
    assert len(sandbox.sendblue.requests) == 1
