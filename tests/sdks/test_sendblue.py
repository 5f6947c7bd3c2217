"""Sendblue's official SDK, with its default retries, through the gateway."""

from contextlib import asynccontextmanager
from functools import partial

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


CARD = {"app_name": "A", "extension_bundle_id": "a.b", "team_id": "T", "url": "https://a.test", "layout": {}}
HOURLY = {"policies": {"hourly": {"quota": {"max": 1, "window": "1h"}, "on_limit": {"defer": "1d"}}}}


async def hear(rig, number, content="Hi", line=LINE, group_id=""):
    webhook = rig.sandbox.sendblue.receive(number, line, content, group_id)
    answer = await rig.request(
        "POST", "/_sendgate/webhooks/imessage", headers=webhook.headers, data=webhook.body
    )
    assert answer.code == 200


async def refusal(call):
    """The status and `error_key` with which the gateway itself refuses a call."""
    with pytest.raises(sendblue_api.APIStatusError, match="Sendgate") as error:
        await call
    return error.value.status_code, error.value.body.get("error_key")


async def test_a_stop_holds_on_every_way_to_reach_a_contact(rig):
    async with sdk(rig, upstream()) as client:
        card = await client.messages.send(number=ANN, from_number=LINE, app_card=CARD)
        update = await client.messages.update_app_card(card.message_handle, url="https://a.test/2")
        await hear(rig, ANN, "STOP")
        for call in (
            client.contacts.verify(number=ANN),
            client.request_location.create(number=ANN, from_number=LINE),
            client.messages.update_app_card(card.message_handle, url="https://a.test/3"),
            client.messages.update_app_card(update.message_handle, url="https://a.test/3"),
        ):
            assert await refusal(call) == (403, "OPTED_OUT")


async def test_a_start_to_another_line_opens_only_that_line(rig):
    async with sdk(rig, upstream()) as client:
        await hear(rig, ANN, "STOP")
        await hear(rig, ANN, "START", OTHER_LINE)
        await client.messages.send(number=ANN, from_number=OTHER_LINE, content="Hello")
        assert await refusal(client.messages.send(number=ANN, from_number=LINE, content="Hi")) == (
            403,
            "OPTED_OUT",
        )


@pytest.mark.parametrize("period", ["hourly", "daily"])
async def test_a_lines_cap_is_refused_under_sendblues_own_key(rig, period):
    async with sdk(rig, upstream(policies={f"new-contacts-{period}": {"quota": {"max": 1}}})) as client:
        await client.messages.send(number=ANN, from_number=LINE, content="Hello")
        second = client.messages.send(number=BOB, from_number=LINE, content="Hello")
        assert await refusal(second) == (429, f"LINE_{period.upper()}_LIMIT_REACHED")


async def test_updates_to_a_card_fill_its_lines_streak_until_a_reply(rig):
    async with sdk(rig, upstream(policies={"unanswered": {"follow_up": {"max": 2}}})) as client:
        card = await client.messages.send(number=ANN, from_number=LINE, app_card=CARD)
        await client.messages.update_app_card(card.message_handle)
        assert await refusal(client.messages.update_app_card(card.message_handle)) == (429, None)
        rig.advance(5000)
        await hear(rig, ANN)
        await client.messages.update_app_card(card.message_handle)


async def test_a_cards_key_is_its_own_and_makes_a_lost_answer_safe_to_retry(rig):
    async with sdk(rig, upstream(retry={"backoff": {"fixed": "10ms"}})) as client:
        for number in (ANN, BOB):
            card = await client.messages.send(number=number, from_number=LINE, app_card=CARD)
            rig.sandbox.sendblue.faults.script("drop_after")
            update = await client.messages.update_app_card(card.message_handle, idempotency_key="turn-1")
            assert update.number == number
    assert [each.recipients for each in rig.sandbox.sendblue.deliveries] == [(ANN,), (ANN,), (BOB,), (BOB,)]


async def test_the_handle_of_a_deferred_message_works_in_every_call_once_it_is_sent(rig):
    async with sdk(rig, upstream(None, **HOURLY)) as client:
        await client.messages.send(number=BOB, from_number=LINE, content="Hello")
        handle = (await client.messages.send(number=ANN, from_number=LINE, app_card=CARD)).message_handle
        reply = {"number": ANN, "from_number": LINE, "content": "And", "reply_to": {"message_handle": handle}}
        assert await refusal(client.messages.send(**reply)) == (409, None)

        await rig.reload(upstream(None))

        async def is_sent():
            return (await rig.admin("GET", f"/api/messages/{handle}")).json["status"] == "sent"

        await until(is_sent)
        await client.messages.send(**reply)
        await client.messages.update_app_card(handle)
        reaction = {"from_number": LINE, "message_handle": handle, "reaction": "love"}
        await client.post("/api/send-reaction", body=reaction, cast_to=object)
        await client.delete(f"/api/message/{handle}", cast_to=object)
    seen = rig.sandbox.sendblue.requests
    assert [each.status for each in seen] == [200] * 6
    assert not any(handle in each.target or handle.encode() in each.body for each in seen)


async def test_deleting_a_deferred_message_cancels_it(rig):
    async with sdk(rig, upstream(None, **HOURLY)) as client:
        await client.messages.send(number=BOB, from_number=LINE, content="Hello")
        handle = (await client.messages.send(number=ANN, from_number=LINE, app_card=CARD)).message_handle
        assert (await client.delete(f"/api/message/{handle}", cast_to=object))["status"] == "OK"
        assert (await client.messages.get_status(handle=handle)).sendgate_status == "cancelled"
        assert await refusal(client.messages.update_app_card(handle)) == (404, None)
    assert rig.sandbox.sendblue.counters["requests"] == 1


async def test_a_group_has_one_verdict_by_its_numbers_and_by_its_id(rig):
    async with sdk(rig, upstream()) as client:
        send = partial(client.groups.send_message, from_number=LINE, content="Hello all")
        group = (await send(numbers=[ANN, BOB])).group_id
        await hear(rig, ANN, "STOP")
        assert (
            await refusal(send(numbers=[ANN, BOB]))
            == await refusal(send(group_id=group))
            == (403, "OPTED_OUT")
        )


async def test_a_groups_members_are_learned_from_replies_changes_and_views(rig):
    async with sdk(rig, upstream()) as client:
        send = partial(client.groups.send_message, group_id="g", from_number=LINE, content="Hello all")
        modify = partial(client.groups.modify, group_id="g", number=CY)
        await hear(rig, CY, "STOP")
        await hear(rig, ANN, group_id="g")
        await hear(rig, BOB, group_id="g")
        await send()
        await modify(modify_type="add_recipient")
        assert await refusal(send()) == (403, "OPTED_OUT")
        await modify(modify_type="remove_recipient")
        await client.v2.groups.retrieve("g")
        await send()
        rig.sandbox.sendblue.receive(CY, LINE, group_id="g")  # unheard, but the next webhook lists them
        await hear(rig, ANN, group_id="g")
        assert await refusal(send()) == (403, "OPTED_OUT")


async def test_on_the_free_plan_a_contact_verifies_by_texting(rig):
    rig.sandbox.sendblue.settings.plan = "free"
    async with sdk(rig, upstream("free")) as client:
        send = partial(client.messages.send, number=ANN, from_number=LINE, content="Hello")
        assert (await client.contacts.verify(number=ANN)).status == "OK"
        assert await refusal(send()) == (403, None)
        await hear(rig, ANN)
        assert (await send()).status == "QUEUED"
