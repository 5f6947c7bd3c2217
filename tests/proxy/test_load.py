"""`limits.callers` and `limits.buffered`, shared out among upstreams, clients and webhooks."""

import asyncio
from contextlib import closing

import pytest
from yarl import URL

CLIENTS = "clients: {shop: {token: shop-token}, blog: {token: blog-token}}"
PUSH = 'push: {provider: onesignal, url: "${SANDBOX}/onesignal"}'
SMS = 'sms: {provider: sendblue, url: "${SANDBOX}/sendblue"}'
SEND, HOOK = "/push/notifications", "/_sendgate/webhooks/push"


@pytest.fixture
async def offer(rig):
    """Sends a head and holds its body back. Gives 100 if there is room for it."""
    writers = []

    async def offer(path, size=1, token=""):
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(rig.url).port)
        writers.append(writer)
        head = f"Host: x\r\nExpect: 100-continue\r\nContent-Length: {size}\r\nSendgate-Token: {token}"
        writer.write(f"POST {path} HTTP/1.1\r\n{head}\r\n\r\n".encode())
        return int((await reader.readline()).split()[1])

    yield offer
    for writer in writers:
        with closing(writer):
            writer.transport.abort()


async def fill(offer, *request):
    """How many are let in before one is not."""
    taken = 0
    while (code := await offer(*request)) == 100:
        taken += 1
    assert code == 503
    return taken


async def test_a_stranger_is_turned_away_before_its_body_and_takes_no_room(rig, offer):
    await rig.start(f"limits: {{callers: 1}}\n{CLIENTS}\nupstreams: {{{PUSH}}}")
    assert [await offer(SEND, 1, token) for token in ("", "guess", "shop-token", "")] == [401, 401, 100, 401]


@pytest.mark.parametrize("limits", ["{callers: 16}", "{body: 1000, buffered: 16000}"])
async def test_a_greedy_client_leaves_the_others_their_share(rig, offer, limits):
    await rig.start(f"limits: {limits}\n{CLIENTS}\nupstreams: {{{PUSH}}}")
    assert [await fill(offer, SEND, 1000, f"{name}-token") for name in ("shop", "blog")] == [14, 2]
    assert await rig.metric("sendgate_requests_total", client="shop", status="rejected") == 1


async def test_a_greedy_upstream_leaves_bytes_for_another(rig, offer):
    await rig.start(f"limits: {{body: 1000, buffered: 16000}}\nupstreams: {{{PUSH}, {SMS}}}")
    assert [await fill(offer, path, 1000) for path in (SEND, "/sms/api/send-message")] == [14, 2]


@pytest.mark.parametrize("order", [(SEND, HOOK), (HOOK, SEND)])
async def test_a_lone_upstream_has_the_whole_limit_and_its_webhooks_have_their_own(rig, offer, order):
    await rig.start(f"limits: {{body: 1000, buffered: 16000}}\nupstreams: {{{PUSH}}}")
    assert {path: await fill(offer, path, 1000) for path in order} == {SEND: 16, HOOK: 4}
