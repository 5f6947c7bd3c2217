"""One webhook that reaches two gateways at once."""

import asyncio

import pytest
from aiohttp import web

from tests.support.rig import until


class App:
    """It answers when the test gives it a status."""

    def __init__(self):
        self.relayed, self.statuses = 0, asyncio.Queue()

    async def handle(self, request):
        self.relayed += 1
        return web.Response(status=await self.statuses.get(), text=f"answer {self.relayed}")


@pytest.mark.parametrize("first_one", ["succeeds", "is refused", "dies"])
async def test_the_second_copy_is_relayed_only_if_the_first_was_not_taken(
    fleet, sandbox, aiohttp_server, first_one
):
    app, routes = App(), web.Application()
    routes.router.add_post("/", app.handle)
    url = (await aiohttp_server(routes)).make_url("/")
    webhook = f'{{secret: sandbox-secret, forward_to: "{url}"}}'
    upstream = f'  replies: {{provider: sendblue, url: "{url}", webhook: {webhook}}}'
    members = [fleet.member(), fleet.member()]
    for member in members:
        member.path.write_text(f"{member.path.read_text()}\n{upstream}\n")
    first, second = await asyncio.gather(*(member.start() for member in members))
    hook = sandbox.sendblue.receive("+14155550150", "+15555550100", "Hello")

    def post(gateway):
        path = "/_sendgate/webhooks/replies"
        return asyncio.create_task(gateway.request("POST", path, headers=hook.headers, data=hook.body))

    async def second_has_it():
        return await second.metric("sendgate_webhooks_total", result="repeated")

    original = post(first)
    await until(lambda: app.relayed)
    copy = post(second)
    await until(second_has_it)
    if first_one == "dies":
        await first.kill()
        fleet.expire_heartbeats()
        await until(lambda: app.relayed == 2)
    for status in (500 if first_one == "is refused" else 200, 200):
        app.statuses.put_nowait(status)
    await asyncio.gather(original, return_exceptions=True)

    relayed = 1 if first_one == "succeeds" else 2
    for answer in (await copy, await post(second)):
        assert (answer.code, answer.body) == (200, b"answer %d" % relayed)
    assert app.relayed == relayed
    assert not fleet.server.call("KEYS", "*relaying*")
