"""What real applications do with Twilio's Messages API, beyond a plain send."""

from asyncio import to_thread
from base64 import b64encode
from datetime import UTC, datetime
from xml.etree.ElementTree import fromstring

import aiohttp
import pytest
from twilio.base.exceptions import TwilioRestException
from twilio.request_validator import RequestValidator

from gateway.clock import HOUR, MINUTE, SECOND
from gateway.sandbox.twilio import ACCOUNT
from tests.sdks.test_twilio import ANN, BOB, LINE, PUBLIC, SERVICE, TOKEN, Texts, policies
from tests.support.rig import until

OTHER_LINE, TOLL_FREE = "+15555550101", "+18885550100"
CAP = "quota: {max: 1, window: 1h}, per: person"
DEFER = CAP + ", on_limit: {defer: 72h}"
MESSAGES = f"/sms/2010-04-01/Accounts/{ACCOUNT}/Messages"
SIGNED_IN = {"Authorization": "Basic " + b64encode(f"{ACCOUNT}:{TOKEN}".encode()).decode()}


async def hear(gateway, body, sender=ANN, line=LINE, **more):
    fields = {"AccountSid": ACCOUNT, "From": sender, "To": line, "Body": body, "SmsStatus": "received"} | more
    headers = {"X-Twilio-Signature": RequestValidator(TOKEN).compute_signature(PUBLIC, fields)}
    assert (
        await gateway.request("POST", "/_sendgate/webhooks/sms", data=fields, headers=headers)
    ).code == 200


async def delivered(rig, count):
    await until(lambda: len(rig.sandbox.twilio.deliveries) == count)
    return rig.sandbox.twilio.deliveries[-1]


async def test_a_client_that_leaves_out_json_is_answered_in_xml_throughout(rig):
    await rig.start(policies(DEFER))

    async def ask(method, path="", **fields):
        answer = await rig.request(method, MESSAGES + path, data=fields or None, headers=SIGNED_IN)
        return {each.tag: each.text for each in fromstring(answer.body)[0]}

    rig.sandbox.twilio.receive(BOB, LINE, "STOP")
    assert [(await ask("POST", To=BOB, From=LINE, Body="Hi"))["Code"] for _ in range(2)] == ["21610"] * 2
    assert len(rig.sandbox.twilio.requests) == 1

    _, held = [await ask("POST", To=ANN, From=LINE, Body=body) for body in ("one", "<two> & é")]
    assert (held["Status"], held["Body"]) == ("queued", "<two> & é")
    assert (await ask("GET", f"/{held['Sid']}.xml"))["Status"] == "queued"

    async def is_delivered():
        return (await ask("GET", f"/{held['Sid']}"))["Status"] == "delivered"

    rig.advance(HOUR + SECOND)
    await until(is_delivered)


async def test_redaction_media_and_feedback_take_the_gateways_sid(rig):
    texts = Texts(await rig.start(policies(DEFER)))
    await texts.send()
    sid = (await texts.send(body="secret", media_url=["https://a.example/b.png"])).sid
    message = texts.messages(sid)
    assert await to_thread(message.media.list) == []
    with pytest.raises(TwilioRestException) as error:
        await to_thread(message.update, body="")
    assert error.value.code == 20009

    async def is_delivered():
        return (await texts.fetch(sid)).status == "delivered"

    rig.advance(HOUR + SECOND)
    await until(is_delivered)
    assert len(await to_thread(message.media.list)) == 1
    assert (await to_thread(message.feedback.create, outcome="confirmed")).outcome == "confirmed"
    assert (await to_thread(message.update, body="")).body == ""
    assert not any(sid in each.target for each in rig.sandbox.twilio.requests)


async def test_a_held_message_keeps_what_is_left_of_its_validity_period_and_no_more(rig):
    texts = Texts(await rig.start(policies(DEFER)))
    await texts.send()
    brief, _ = await texts.send(validity_period=6), await texts.send(body="lasting", validity_period=7_200)
    rig.advance(HOUR + SECOND)
    lasting = await delivered(rig, 2)
    assert (lasting.text, 3_500 < int(lasting.body["ValidityPeriod"]) < 3_600) == ("lasting", True)
    assert (await texts.fetch(brief.sid)).status == "undelivered"


@pytest.mark.parametrize("ahead", [30 * MINUTE, HOUR + 3 * MINUTE], ids=["passed", "too close"])
async def test_a_schedule_that_went_stale_in_the_outbox_is_removed(rig, ahead):
    texts = Texts(await rig.start(policies("rate: {max: 1, window: 1h}, on_limit: {defer: 72h}")))
    await texts.send()
    due = datetime.fromtimestamp((rig.clock.now() + ahead) // SECOND, UTC)
    held = await texts.send(messaging_service_sid=SERVICE, send_at=due, schedule_type="fixed")
    assert held.status == "scheduled"

    def is_sent():
        rig.advance(MINUTE)
        return len(rig.sandbox.twilio.deliveries) == 2

    rig.advance(HOUR)
    await until(is_sent)
    sent = rig.sandbox.twilio.deliveries[-1]
    assert (sent.at >= due.timestamp(), {"SendAt", "ScheduleType"} & sent.body.keys()) == (True, set())


async def test_a_spent_daily_limit_is_the_callers_answer_at_once(rig):
    texts = Texts(await rig.start(policies()))
    rig.sandbox.twilio.settings.daily_limit = 0
    assert [(await texts.refusal(to)).code for to in (ANN, BOB)] == [63038, 63038]
    assert len(rig.sandbox.twilio.requests) == 2


async def test_yes_reopens_neither_another_line_nor_a_toll_free_one(rig):
    texts = Texts(await rig.start(policies()))
    await hear(rig, "STOP")
    await hear(rig, "Yes", line=OTHER_LINE)
    refusal = await texts.refusal()
    assert (refusal.status, refusal.code) == (403, 21610)
    await texts.send(from_=OTHER_LINE)

    await hear(rig, "STOP", BOB, TOLL_FREE)
    await hear(rig, "Yes", BOB, TOLL_FREE)
    await texts.refusal(BOB, from_=TOLL_FREE)
    await hear(rig, "START", BOB, TOLL_FREE)
    await texts.send(BOB, from_=TOLL_FREE)


async def test_a_whatsapp_tap_is_no_keyword_and_its_stop_covers_whatsapp(rig):
    texts = Texts(await rig.start(policies()))
    ann, line = f"whatsapp:{ANN}", f"whatsapp:{LINE}"
    await hear(rig, "Cancel", ann, line, ButtonText="Cancel", ButtonPayload="cancel-booking")
    await texts.send(ann, from_=line)
    await hear(rig, "STOP", ann, line)
    assert (await texts.refusal(ann, from_=line)).code == 21610
    await texts.send(from_=OTHER_LINE)


async def test_a_whatsapp_user_id_is_the_person_whose_number_came_with_it(rig, serve):
    texts = Texts(gateway := await serve(policies(CAP)).start())
    line, ann, bob = f"whatsapp:{LINE}", "whatsapp:US.1349120865530274", "whatsapp:US.2782093025461110"
    await hear(gateway, "Hello", f"whatsapp:{ANN}", line, ExternalUserId=ann)
    assert (await texts.send(ann, from_=line)).to == ann
    assert (await texts.refusal(f"whatsapp:{ANN}", from_=line)).status == 429
    await hear(gateway, "STOP", f"whatsapp:{BOB}", line, ExternalUserId=bob)
    assert (await texts.refusal(bob, from_=line)).code == 21610


async def test_a_multipart_form_is_counted_and_forwarded_as_it_came(rig):
    await rig.start(policies(CAP))

    async def send():
        form = aiohttp.FormData({"To": ANN, "From": LINE, "Body": "Olá 👋"}, default_to_multipart=True)
        return (await rig.request("POST", MESSAGES + ".json", data=form, headers=SIGNED_IN)).code

    assert [await send(), await send()] == [201, 429]
    assert (await delivered(rig, 1)).text == "Olá 👋"
    assert rig.sandbox.twilio.requests[0].headers["Content-Type"].startswith("multipart/")


async def test_a_text_that_is_too_long_gets_twilios_own_error(rig):
    texts = Texts(await rig.start(policies()))
    assert (await texts.refusal(body="я" * 5_000)).code == 21617
