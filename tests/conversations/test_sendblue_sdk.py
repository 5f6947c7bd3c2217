"""Sendblue's official SDK, with its default retries, through the gateway."""

from contextlib import asynccontextmanager

import pytest
import sendblue_api

from tests.support.rig import until
from tests.support.texting import ANN, BOB, CY, LINE, OTHER_LINE, upstream


@asynccontextmanager
async def sdk(rig, text, **options):
    await rig.start(text)
    url = f"{rig.url}/imessage"
    async with sendblue_api.AsyncSendblueAPI(
        api_key="id", api_secret="secret", base_url=url, **options
    ) as client:
        assert client.max_retries == 2
        yield client


async def test_every_kind_of_call_works(rig):
    async with sdk(rig, upstream(pool=[OTHER_LINE])) as client:
        sent = await client.messages.send(number=ANN, content="Hello")
        assert sent.from_number == OTHER_LINE
        assert (await client.messages.get_status(handle=sent.message_handle)).status == "DELIVERED"
        await client.groups.send_message(numbers=[ANN, BOB], from_number=LINE, content="Hello all")
        pictures = ["https://example.com/1.png", "https://example.com/2.png"]
        await client.send_carousel.send(number=CY, from_number=LINE, media_urls=pictures)
        assert (await client.typing_indicators.send(number=ANN, from_number=LINE)).status == "SENT"
        assert (await client.lookups.lookup_number(number=ANN)).service == "iMessage"
        assert len((await client.messages.list()).data) == 3
        await client.contacts.opt_out(number=ANN)
        with pytest.raises(sendblue_api.PermissionDeniedError, match="opted out"):
            await client.messages.send(number=ANN, content="Hello")
    assert [each.recipients for each in rig.sandbox.sendblue.deliveries] == [(ANN,), (ANN, BOB), (CY,)]


async def test_a_long_refusal_fails_at_the_first_request(rig):
    async with sdk(rig, upstream(policies={"new-contacts-hourly": {"quota": {"max": 1}}})) as client:
        await client.messages.send(number=ANN, from_number=LINE, content="Hello")
        with pytest.raises(sendblue_api.RateLimitError, match="new-contacts-hourly") as refusal:
            await client.messages.send(number=BOB, from_number=LINE, content="Hello")
    assert int(refusal.value.response.headers["Retry-After"]) > 3000
    assert await rig.metric("sendgate_requests_total", status="rejected") == 1


@pytest.mark.parametrize("fault", ["hang_after", "drop_after", "error_after", "html_after"])
async def test_a_provider_that_fails_after_accepting_delivers_exactly_one_message(rig, fault):
    rig.sandbox.sendblue.faults.script(fault)
    async with sdk(rig, upstream(timeout="1s")) as client:
        with pytest.raises(sendblue_api.InternalServerError) as error:
            await client.messages.send(number=ANN, from_number=LINE, content="Hello")
    assert error.value.response.headers["Sendgate-Status"] == "unknown"
    await until(lambda: rig.sandbox.sendblue.deliveries)
    assert rig.sandbox.sendblue.counters["requests"] == 1


async def test_an_sdk_that_times_out_and_retries_gets_the_first_answer(rig):
    rig.sandbox.sendblue.faults.latency = 2.2
    async with sdk(rig, upstream(), timeout=2) as client:
        answer = await client.messages.with_raw_response.send(number=ANN, from_number=LINE, content="Hello")
    assert answer.headers["Sendgate-Status"] == "replayed"
    assert rig.sandbox.sendblue.counters["requests"] == 1


async def test_saying_the_same_thing_twice_is_two_messages(rig):
    rig.sandbox.sendblue.faults.script("throttle")
    async with sdk(rig, upstream(retry={"backoff": {"fixed": "10ms"}})) as client:
        for _ in range(2):
            await client.messages.send(number=ANN, from_number=LINE, content="ok")
    assert rig.sandbox.sendblue.counters["messages"] == 2
