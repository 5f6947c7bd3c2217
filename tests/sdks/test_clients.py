"""Each official SDK, set up as the manual says but with a client's token, through a real `sendgate serve`."""

import signal
from base64 import b64decode

import pytest
from aiohttp import web

from tests.providers.samples import EMAIL_EXAMPLE
from tests.sdks.test_manual import SENDS, TWICE, run
from tests.support.rig import policy_file, until

TOKEN, NEXT_TOKEN, KEY, NEXT_KEY = (
    "t0ken-of-the-shop",
    "t0ken-after-that",
    "h3ld-key-of-the-account",
    "h3ld-key-after-that",
)

FILE = """
clients: {{shop: {{token: {token}}}}}
record: traffic.jsonl
upstreams:
  onesignal: {{provider: onesignal, url: "${{TAP}}/onesignal", credentials: {{secret: {key}}}}}
  sendblue: {{provider: sendblue, url: "${{TAP}}/sendblue", credentials: {{id: key-id, secret: {key}}}}}
  customerio: &cio {{provider: customerio, url: "${{TAP}}/customerio", credentials: {{secret: {key}}}}}
  track: {{<<: *cio, credentials: {{id: site-id, secret: {key}}}}}
  pipelines: *cio
  twilio: {{provider: twilio, url: "${{TAP}}/twilio", credentials: {{secret: {key}}}}}
policies:
  cap: {{match: {{client: shop, operation: [send, event]}}, quota: {{max: 1, window: 1h}}, on_limit: {{defer: 2h}}}}
"""
PIPELINES = {
    "pipelines-python": ("customerio", 2, '(client.track("7", "paid"), client.flush())[0][0]'),
    "pipelines-js": ("customerio", 2, 'await client.track({userId: "7", event: "paid"})'),
}


@pytest.fixture
async def tap(rig):
    """All that reaches the sandbox, whose own log hides credentials. HTTP Basic is decoded."""
    seen = []

    async def pass_on(request):
        body = await request.read()
        scheme, _, rest = request.headers.get("Authorization", "").partition(" ")
        pair = b64decode(rest).decode() if scheme == "Basic" else ""
        if "/api/v2/lines/" not in request.path:  # which the gateway asks for by itself
            seen.append(f"{request.raw_path} {dict(request.headers)} {pair} {body}")
        url = rig.sandbox.url + request.raw_path
        async with rig.http.request(request.method, url, headers=request.headers, data=body) as answer:
            return web.Response(
                status=answer.status, body=await answer.read(), content_type=answer.content_type
            )

    runner = web.ServerRunner(web.Server(pass_on))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    rig.environ["TAP"] = f"http://127.0.0.1:{runner.addresses[0][1]}"
    yield seen
    await runner.cleanup()


async def all_that_it_tells(gateway):
    pages = [
        "/metrics",
        *(f"/api/{name}" for name in ("status", "overview", "policies", "messages", "messages.csv")),
    ]
    pages += (
        f"/api/messages/{each['id']}"
        for each in (await gateway.admin("GET", "/api/messages")).json["messages"]
    )
    told = [(await gateway.admin("GET", page)).body for page in pages]
    gateway.signal(signal.SIGTERM)
    await gateway.exited()
    files = [each for each in gateway.path.parent.rglob("*") if each.is_file() and each != gateway.path]
    return b"".join([*told, *(each.read_bytes() for each in files), "".join(gateway.output).encode()])


@pytest.mark.parametrize("sdk", SENDS | PIPELINES)
async def test_the_sdk_gives_its_token_the_provider_gets_the_key_and_neither_shows(rig, serve, tap, tls, sdk):
    page, index, send = (SENDS | PIPELINES)[sdk]
    language, standin = sdk.split("-")[1], rig.sandbox.standins[page]
    standin.settings.api_key = KEY
    gateway = await serve(tls * (sdk == "track-python") + FILE.format(token=TOKEN, key=KEY)).start()

    printed = await run(gateway, page, language, index, TWICE[language] % send, TOKEN)
    assert [line.split()[0] for line in printed] == ["accepted"] * 2
    assert len(standin.events if index else standin.deliveries) == 1
    (forwarded,) = tap
    assert KEY in forwarded and TOKEN not in forwarded
    messages = (await gateway.admin("GET", "/api/messages?client=shop")).json["messages"]
    assert [each["status"] for each in messages] == ["deferred", "sent"]

    told = await all_that_it_tells(gateway) + "".join(printed).encode()
    assert b'"Sendgate-Client":"shop"' in told  # the recording is among it
    assert b"t0ken-" not in told and b"h3ld-key" not in told


async def test_a_described_api_and_a_reload_that_rotates_and_revokes(rig, serve, tap):
    def file(token, key):
        text = EMAIL_EXAMPLE.read_text()
        held = text.replace(
            "    provider: generic\n", f"    provider: generic\n    credentials: {{secret: {key}}}\n"
        )
        return f"clients: {{shop: {{token: {token}}}}}\n{held}"

    async def send(token):
        body = {"from": "shop@example.com", "to": ["ann@example.com"], "subject": "Hi"}
        headers = {"Authorization": f"Bearer {token}"}
        return (await gateway.request("POST", "/email/emails", json=body, headers=headers)).code

    async def reload(token, key):
        before = len(gateway.logged("reloaded"))
        rig.sandbox.email.settings.api_key = key
        gateway.path.write_text(policy_file(file(token, key)))
        gateway.signal(signal.SIGHUP)
        await until(lambda: len(gateway.logged("reloaded")) > before)
        return [await send(each) for each in (TOKEN, NEXT_TOKEN)]

    environ = {"EMAIL_API_URL": f"{rig.environ['TAP']}/email", "EMAIL_WEBHOOK_SECRET": "whsec_c2VjcmV0"}
    gateway = await serve(file(TOKEN, KEY), **environ).start()
    assert [await send(each) for each in (TOKEN, NEXT_TOKEN)] == [200, 401]
    assert await reload(f"[{TOKEN}, {NEXT_TOKEN}]", NEXT_KEY) == [200, 200]
    assert await reload(NEXT_TOKEN, NEXT_KEY) == [401, 200]

    gateway.path.write_text(policy_file(file(f"[{TOKEN}, {{{TOKEN}: 1}}]", f"'{KEY} x'")))
    gateway.signal(signal.SIGHUP)

    async def is_refused():
        return (await gateway.admin("GET", "/api/status")).json["reload"]["error"]

    await until(is_refused)
    told = await all_that_it_tells(gateway)
    assert b"t0ken-" not in told and b"h3ld-key" not in told and "t0ken" not in "".join(tap)
