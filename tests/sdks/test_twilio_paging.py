"""Long lists of Twilio's newer products, whose links to other pages are full URLs of Twilio's own."""

import asyncio
import json
from base64 import b64encode

import pytest
from aiohttp import web

from gateway.sandbox.twilio import ACCOUNT
from tests.sdks.test_twilio import TOKEN
from tests.sdks.test_twilio_products import client_of
from tests.support.node import NODE, node

PAGES = 3
SIDS = [f"XX{page}" for page in range(PAGES)]
SDK = {"User-Agent": "twilio-python/9.0.0", "Sendgate-Token": TOKEN}


async def page(request):
    """Only the gateway has the credential, so a page that is fetched past it is refused."""
    if request.headers["Authorization"] != "Basic " + b64encode(f"{ACCOUNT}:real".encode()).decode():
        return web.json_response({"code": 20003}, status=401)
    if "Odd" in request.query:
        return web.Response(text=request.query["Odd"])
    number = int(request.query.get("Page", 0))
    assert request.query.get("PageToken") == ("a+b/" if "Page" in request.query else None)

    def link(to):
        return f"{request.url.with_query(None)}?Page={to}&PageToken=a%2Bb%2F" if 0 <= to < PAGES else None

    meta = {"key": "items", "next_page_url": link(number + 1), "previous_page_url": link(number - 1)}
    response = web.json_response({"items": [{"sid": SIDS[number]}], "meta": meta})
    response.enable_compression()
    response.enable_chunked_encoding()
    return response


@pytest.fixture
async def gateway(rig, aiohttp_server):
    app = web.Application()
    app.router.add_get("/{path:.*}", page)
    url = (await aiohttp_server(app)).make_url("")
    return await rig.start(f"""
        clients: {{shop: {{token: {TOKEN}, views: all}}}}
        upstreams:
          sms: {{provider: twilio, url: "{url}", credentials: {{id: {ACCOUNT}, secret: real}}}}
    """)


@pytest.mark.parametrize(
    "listed",
    [lambda client: client.verify.v2.services, lambda client: client.studio.v2.flows("FW1").executions],
    ids=["other", "view"],
)
async def test_the_python_sdk_turns_every_page_through_the_gateway(gateway, listed):
    items = listed(client_of(gateway))
    assert [each.sid for each in await asyncio.to_thread(items.list)] == SIDS
    first = await asyncio.to_thread(lambda: items.page().next_page().previous_page())
    assert [each.sid for each in first] == SIDS[:1]


async def test_the_node_sdk_turns_every_page_through_the_gateway(gateway):
    script = f"""
        import twilio from "twilio";
        const client = twilio("{ACCOUNT}", "{TOKEN}");
        client.verify.baseUrl = "{gateway.url}/sms";
        console.log(JSON.stringify((await client.verify.v2.services.list()).map((each) => each.sid)));
    """
    process = await asyncio.create_subprocess_exec(*node(), script, cwd=NODE, stdout=asyncio.subprocess.PIPE)
    assert json.loads((await process.communicate())[0]) == SIDS


async def test_another_client_gets_twilios_own_links(gateway):
    answer = await gateway.request("GET", "/sms/v2/Services", headers={"Sendgate-Token": TOKEN})
    assert answer.json["meta"]["next_page_url"].endswith("/v2/Services?Page=1&PageToken=a%2Bb%2F")


@pytest.mark.parametrize("body", ["<html>", "[1]", '{"meta":  7}', '{"meta": {"next_page_url":  null}}'])
async def test_an_answer_without_links_keeps_its_bytes(gateway, body):
    answer = await gateway.request("GET", "/sms/v2/Services", params={"Odd": body}, headers=SDK)
    assert (answer.code, answer.body) == (200, body.encode())
