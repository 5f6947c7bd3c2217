"""The set-up lines on each provider's page, run as written, in Python and in Node."""

import asyncio
import os
import re
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support.calls import APP
from tests.support.node import NODE, node

PAGES = Path(__file__).parents[2] / "docs/providers"
ANN, LINE = "+14155550123", "+15555550100"

SECRETS = (
    *("ONESIGNAL_API_KEY", "SENDBLUE_API_SECRET", "TWILIO_AUTH_TOKEN"),
    *("CUSTOMERIO_APP_KEY", "CUSTOMERIO_TRACK_KEY", "CUSTOMERIO_WRITE_KEY"),
)

UPSTREAMS = """
upstreams:
  onesignal: {provider: onesignal, url: "${SANDBOX}/onesignal"}
  sendblue: {provider: sendblue, url: "${SANDBOX}/sendblue"}
  customerio: {provider: customerio, url: "${SANDBOX}/customerio"}
  track: {provider: customerio, url: "${SANDBOX}/customerio"}
  twilio: {provider: twilio, url: "${SANDBOX}/twilio"}
policies:
  cap: {match: {operation: [send, event]}, quota: {max: 1, window: 1h}, on_limit: %s}
"""

# So that a wrong line fails here and never reaches the real provider.
LOOPBACK = """
import sys
def only_loopback(event, args):
    host = args[0] if event == "socket.getaddrinfo" else args[1][0] if event == "socket.connect" else "127.0.0.1"
    if host != "127.0.0.1":
        raise SystemExit(f"not the test's gateway: {host}")
sys.addaudithook(only_loopback)
"""
TWICE = {
    "python": """
from importlib import import_module
for _ in range(2):
    try:
        print("accepted", %s)
    except Exception as error:
        print("refused", " ".join(str(error).split()))
""",
    "js": """
for (const _ of [1, 2]) {
  try {
    console.log("accepted", %s);
  } catch (error) {
    console.log("refused", error.message.replaceAll("\\n", " "));
  }
}
""",
}

# The page, which of its blocks in that language, and an expression that sends and gives the message's id.
SENDS = {
    "onesignal-python": (
        "onesignal",
        0,
        f"""client.create_notification((models := import_module("onesignal.models")).Notification(
            app_id="{APP}", include_phone_numbers=["{ANN}"], contents=models.LanguageStringMap(en="Hi"))).id""",
    ),
    "onesignal-js": (
        "onesignal",
        0,
        f"""(await client.createNotification(
            {{app_id: "{APP}", include_phone_numbers: ["{ANN}"], contents: {{en: "Hi"}}}})).id""",
    ),
    "sendblue-python": (
        "sendblue",
        0,
        f'client.messages.send(number="{ANN}", from_number="{LINE}", content="Hi").message_handle',
    ),
    "sendblue-js": (
        "sendblue",
        0,
        f'(await client.messages.send({{number: "{ANN}", from_number: "{LINE}", content: "Hi"}})).message_handle',
    ),
    "customerio-python": (
        "customerio",
        0,
        'client.send_push({"identifiers": {"id": 7}, "transactional_message_id": 1})["delivery_id"]',
    ),
    "customerio-js": (
        "customerio",
        0,
        """(await client.sendPush(new (await import("customerio-node")).SendPushRequest(
            {identifiers: {id: 7}, transactional_message_id: 1}))).delivery_id""",
    ),
    "track-python": ("customerio", 1, 'client.track("7", "paid").json()'),
    "track-js": ("customerio", 1, 'await client.track("7", {name: "paid"})'),
    "twilio-python": ("twilio", 0, f'client.messages.create(to="{ANN}", from_="{LINE}", body="Hi").sid'),
    "twilio-js": (
        "twilio",
        0,
        f'(await client.messages.create({{to: "{ANN}", from: "{LINE}", body: "Hi"}})).sid',
    ),
}


async def run(rig, page, language, index, more, secret=None):
    """What is printed by a block of the page, with nothing changed but the port, and then by `more`."""
    command = node() if language == "js" else [sys.executable, "-c"]
    block = re.findall(rf"(?ms)^```{language}\n(.*?)^```", (PAGES / f"{page}.md").read_text())[index]
    assert "127.0.0.1" in block and block.count("8080") == 1
    source = LOOPBACK * (language == "python") + block.replace("8080", str(urlsplit(rig.url).port)) + more
    environ = dict.fromkeys(
        re.findall(r"\b[A-Z]+(?:_[A-Z]+)+\b", block), "AC" + "0" * 32
    )  # any credential works
    environ |= {name: secret for name in environ if secret and name in SECRETS}
    environ |= {name: os.environ[name] for name in ("PATH", "REQUESTS_CA_BUNDLE") if name in os.environ}
    process = await asyncio.create_subprocess_exec(
        *command,
        source,
        cwd=NODE,
        env=environ,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        output, errors = await asyncio.wait_for(process.communicate(), 90)
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, errors.decode()
    return output.decode().splitlines()


@pytest.mark.parametrize("on_limit", ["reject", "{defer: 2h}"])
@pytest.mark.parametrize("sdk", SENDS)
async def test_the_sdk_sends_and_then_understands_the_gateways_own_answer(rig, tls, sdk, on_limit):
    page, index, send = SENDS[sdk]
    upstream, language = sdk.split("-")
    await rig.start(tls * (sdk == "track-python") + UPSTREAMS % on_limit)
    first, second = await run(rig, page, language, index, TWICE[language] % send)

    standin = rig.sandbox.standins[page]
    (arrived,) = standin.events if upstream == "track" else standin.deliveries
    assert first == f"accepted {'{}' if upstream == 'track' else arrived.id}"
    if on_limit == "reject":
        assert second.startswith("refused") and "policy cap" in second
    else:
        assert re.fullmatch(r"accepted (\{\}|[\w-]{32,})", second)
    # An SDK that retried a refusal for an hour would only add to the load.
    assert await rig.metric("sendgate_requests_total", upstream=upstream) <= (
        5 if page == "customerio" else 2
    )


async def test_customerios_node_sdk_retries_without_a_duplicate_and_views_a_deferred_broadcast(rig):
    await rig.start(UPSTREAMS % "{defer: 2h}")
    rig.sandbox.customerio.faults.script("error_after")
    script = """
        await client.triggerBroadcast(4, {}, {ids: ["7"]}).catch((error) => console.log(error.statusCode >= 500));
        const { id } = await client.triggerBroadcast(4, {}, {ids: ["8"]});
        const status = await client.getBroadcastTriggerStatus(4, id);
        console.log(status.id === id, status.sendgate_status);
    """
    assert await run(rig, "customerio", "js", 0, script) == ["true", "true deferred"]
    assert await rig.metric("sendgate_requests_total", operation="send") == 5
    assert len(rig.sandbox.customerio.requests) == 1
