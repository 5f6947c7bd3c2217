"""`retry.unknown: verify` over real sockets, with the official SDKs, on each store."""

from asyncio import to_thread

from sendblue_api import AsyncSendblueAPI
from twilio.rest import Client

from gateway.clock import MINUTE
from tests.support.rig import until
from tests.support.texting import ANN, LINE

FILE = """
upstreams:
  api: {provider: %s, url: "${SANDBOX}/%s", retry: {unknown: verify}}
"""


async def until_sent(rig, count):
    async def sent():
        found = (await rig.admin("GET", "/api/messages?status=sent")).json["messages"]
        return len(found) == count and found

    return await until(sent)


async def test_sendblues_sdk_hears_queued_and_each_ok_arrives_once(rig_on_each_store):
    rig = await rig_on_each_store.start(FILE % ("sendblue", "sendblue"))
    rig.sandbox.sendblue.settings.list_lag = 60
    rig.sandbox.sendblue.faults.script("drop_after", "error_before")
    async with AsyncSendblueAPI(api_key="id", api_secret="secret", base_url=f"{rig.url}/api") as client:
        answers = [await client.messages.send(number=ANN, from_number=LINE, content="ok") for _ in range(2)]
        assert [each.status for each in answers] == ["QUEUED"] * 2
        await rig.restart()
        rig.advance(3 * MINUTE)
        await until_sent(rig, 2)
    assert [each.text for each in rig.sandbox.sendblue.deliveries] == ["ok"] * 2


async def test_twilios_sdk_fetches_the_message_that_was_found(rig_on_each_store, monkeypatch):
    monkeypatch.delenv("TWILIO_REGION", raising=False)
    monkeypatch.delenv("TWILIO_EDGE", raising=False)
    rig = await rig_on_each_store.start(FILE % ("twilio", "twilio"))
    client = Client("AC" + "0" * 32, "token")
    client.api.base_url = f"{rig.url}/api"
    rig.sandbox.twilio.faults.script("html_after")
    queued = await to_thread(client.messages.create, to=ANN, from_=LINE, body="¿Qué tal? 👋")

    (sent,) = await until_sent(rig, 1)
    (delivery,) = rig.sandbox.twilio.deliveries
    assert (queued.status, (await to_thread(client.messages(queued.sid).fetch)).sid) == (
        "queued",
        delivery.id,
    )
    timeline = (await rig.admin("GET", f"/api/messages/{sent['id']}")).json["timeline"]
    assert [step["event"] for step in timeline] == ["attempt", "unknown", "look-up", "sent"]
