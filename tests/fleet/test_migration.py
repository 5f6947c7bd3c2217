import asyncio
import os
import signal
import sys

from tests.support.fleet import SECRET, UPSTREAMS, text, texts, until_listed
from tests.support.rig import until


def policies(most):
    return f"""policies:
  cap: {{match: {{upstream: imessage}}, quota: {{max: {most}, window: 1h}}, on_limit: {{defer: 2h}}}}
  once: {{match: {{upstream: push}}, quota: {{max: 1, window: 1h}}, per: recipient}}
"""


async def test_a_fleet_carries_on_where_the_single_gateway_stopped(fleet, serve, sandbox):
    store = f'store: {{namespace: "{fleet.namespace}"}}'
    single = await serve(store + UPSTREAMS + policies(1), SENDGATE_SECRET_KEY=SECRET).start()
    first = await single.push("ann", key="k")
    sandbox.sendblue.settings.webhook_url = f"{single.url}/_sendgate/webhooks/imessage"
    await sandbox.post(sandbox.sendblue.receive("+14155550199", content="STOP"))
    assert [(await text(single, content)).status for content in "abc"] == ["sent", "deferred", "deferred"]
    single.signal(signal.SIGTERM)
    await single.exited()

    migration = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "gateway", "migrate", single.path, "--to", fleet.server.url),
        env=os.environ | single.environ,
    )
    assert await migration.wait() == 0

    (gateway,) = await fleet.start(1, policies(2))
    repeat = await gateway.push("ann", key="k")
    assert (repeat.status, repeat.body) == ("replayed", first.body)
    assert (await gateway.push("ann", text="Again")).policy == "once"
    assert (await text(gateway, number="+14155550199")).policy == "opt-out"
    await until(lambda: texts(sandbox.sendblue) == ["a", "b"])  # the higher cap has room for just one more
    await until_listed(gateway, "deferred", 1)
