import asyncio
import gzip
import signal
import subprocess
import sys
from urllib.request import urlopen

import aiohttp
import pytest
from aiohttp import web
from click.testing import CliRunner
from yarl import URL

from gateway.cli.sandbox import command
from gateway.sandbox import Sandbox

SEND = {"app_id": "app", "include_aliases": {"external_id": ["ann"]}}
PATH = "/onesignal/notifications"


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def receiver(aiohttp_server):
    seen = []

    async def take(request):
        seen.append((request.headers, await request.json()))
        return web.Response(text="thanks")

    app = web.Application()
    app.router.add_post("/", take)
    return str((await aiohttp_server(app)).make_url("/")), seen


async def test_requests_are_recorded_byte_for_byte(box, http):
    body, target = gzip.compress(b'{"app_id":"a", "email_to":["a@example.com"]}'), "//%6Eotifications?c=a%2fb"
    headers = [("Content-Encoding", "gzip"), ("X-Twice", "1"), ("X-Twice", "2")]
    await http.post(URL(f"{box.url}/onesignal{target}", encoded=True), data=body, headers=headers)
    [seen] = box.onesignal.requests
    assert (seen.target, seen.body, seen.headers.getall("x-twice"), seen.status) == (
        target,
        body,
        ["1", "2"],
        200,
    )


@pytest.mark.parametrize(
    ("fault", "status", "retry_after", "delivered"),
    [
        ("error_before", 500, None, 0),
        ("error_after", 500, None, 1),
        ("html_before", 502, None, 0),
        ("html_after", 502, None, 1),
        ("throttle", 429, "1", 0),
        ("unavailable", 503, "1", 0),
    ],
)
async def test_a_scripted_fault_strikes_once(box, http, fault, status, retry_after, delivered):
    await http.post("/_sandbox/onesignal/faults", json={"upcoming": [fault]})
    response = await http.post(PATH, json=SEND)
    assert (response.status, response.headers.get("Retry-After")) == (status, retry_after)
    assert len(box.onesignal.deliveries) == delivered
    assert (await http.post(PATH, json=SEND)).status == 200


@pytest.mark.parametrize(("fault", "delivered"), [("drop_before", 0), ("drop_after", 1)])
async def test_a_dropped_connection_gives_no_answer(box, http, fault, delivered):
    box.onesignal.faults.script(fault)
    with pytest.raises(aiohttp.ClientConnectionError):
        await http.post(PATH, json=SEND)
    assert (len(box.onesignal.deliveries), box.onesignal.requests[0].status) == (delivered, 0)


async def test_a_request_hangs_until_the_sandbox_stops():
    async with aiohttp.ClientSession(headers={"Authorization": "Key k"}) as http:
        async with Sandbox() as box:
            box.onesignal.faults.script("hang_after")
            hanging = asyncio.ensure_future(http.post(box.url + PATH, json=SEND))
            await until(lambda: box.onesignal.deliveries)
            assert (await http.post(box.url + PATH, json=SEND)).status == 200
            assert not hanging.done()
        with pytest.raises(aiohttp.ClientConnectionError):
            await hanging


async def test_jitter_reorders_arrivals(box, http):
    box.onesignal.faults.jitter = 0.2
    async with asyncio.TaskGroup() as group:
        for n in range(20):
            group.create_task(http.post(PATH, json=SEND | {"name": n}))
    order = [each.body["name"] for each in box.onesignal.deliveries]
    assert order != sorted(order) == list(range(20))


async def test_the_control_routes_drive_an_app_to_disablement_and_back(http):
    await http.post("/_sandbox/onesignal/settings", json={"subscribers": 5, "api_key": "k"})
    await http.post("/_sandbox/onesignal/dashboard-send", json={"app_id": "app", "count": 50})
    summary = (await (await http.get("/_sandbox/")).json())["onesignal"]
    assert (summary["disabled_apps"], summary["settings"]["api_key"]) == (["app"], "(hidden)")
    await http.post("/_sandbox/onesignal/enable", json={"app_id": "app"})
    await http.post(PATH, json=SEND)
    [last] = (await (await http.get("/_sandbox/onesignal/deliveries?last=1")).json())["deliveries"]
    assert last["recipients"] == ["ann"]
    [seen] = (await (await http.get("/_sandbox/onesignal/requests")).json())["requests"]
    assert ["Authorization", "(hidden)"] in seen["headers"]
    await http.post("/_sandbox/reset")
    assert (await (await http.get("/_sandbox/onesignal")).json())["counters"] == {}


async def test_a_bad_setting_changes_nothing(box, http):
    response = await http.post("/_sandbox/onesignal/settings", json={"subscribers": 5, "plan": "gold"})
    assert (response.status, await response.json()) == (
        400,
        {"error": "plan must be one of free, paid, unlimited"},
    )
    assert box.onesignal.settings.subscribers == 1_000_000


async def test_an_inbound_message_is_posted_and_its_answer_returned(box, http, receiver):
    box.sendblue.settings.webhook_url, seen = receiver
    response = await http.post("/_sandbox/sendblue/inbound", json={"contact": "4155550123", "content": "Yes"})
    assert await response.json() == {"posted": True, "status": 200, "body": "thanks"}
    assert [(body["number"], body["content"]) for _, body in seen] == [("+14155550123", "Yes")]


async def test_status_callbacks_are_posted_only_when_switched_on(box, call, receiver):
    url, seen = receiver
    for content in ("off", "on"):
        box.sendblue.settings.status_webhooks = content == "on"
        body = {"number": "4155550123", "content": content, "status_callback": url}
        call(box.sendblue, "POST /api/send-message", body)
    await until(lambda: box.sendblue.counters["webhooks"])
    [(headers, body)] = seen
    assert (body["content"], body["status"], "sb-signing-secret" in headers) == ("on", "DELIVERED", False)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_the_command_prints_its_urls_and_stops_cleanly(stop):
    options = [
        "--listen=127.0.0.1:0",
        "--plan=onesignal=paid",
        "--fault=latency=0.25",
        "--set=onesignal.api_key=1",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "gateway", "sandbox", *options], stdout=subprocess.PIPE
    ) as process:
        try:
            urls = dict(process.stdout.readline().decode().split() for _ in range(6))
            with urlopen(urls["control"] + "onesignal") as response:
                summary = response.read()
        finally:
            process.send_signal(stop)
    assert process.returncode == 0
    assert b'"plan":"paid"' in summary and b'"latency":0.25' in summary


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--listen=8090", "expected HOST:PORT"),
        ("--plan=sendblue=paid", "blue-ocean"),
        ("--plan=sendgreen=free", "unknown provider"),
        ("--fault=error_before=20", "from 0 to 1"),
        ("--fault=twilio.latency=soon", "latency must be a number"),
    ],
)
def test_a_bad_option_is_explained(option, message):
    result = CliRunner().invoke(command, [option])
    assert (result.exit_code, message in result.output) == (2, True)


async def test_a_port_in_use_is_explained(box):
    arguments = [sys.executable, "-m", "gateway", "sandbox", "--listen", box.url.removeprefix("http://")]
    result = await asyncio.to_thread(subprocess.run, arguments, capture_output=True, text=True, timeout=60)
    assert (result.returncode, "Address already in use" in result.stderr) == (1, True)
