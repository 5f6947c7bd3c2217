"""Twilio's Python SDK through a gateway."""

from asyncio import to_thread
from datetime import UTC, datetime
from urllib.parse import parse_qsl

import pytest
from aiohttp import web
from twilio.base.exceptions import TwilioRestException
from twilio.request_validator import RequestValidator
from twilio.rest import Client

from gateway.clock import DAY, HOUR, SECOND
from gateway.sandbox.twilio import ACCOUNT
from tests.support.rig import until

ANN, BOB, LINE = "+14155550123", "+14155550124", "+15555550100"
SERVICE = "MG" + "ab" * 16
PUBLIC = "https://gateway.example/hooks/sms"
TOKEN = "sandbox-secret"


def policies(rule="", more=""):
    return f"""
        upstreams:
          sms:
            provider: twilio
            url: ${{SANDBOX}}/twilio
            plan: long-code
            webhook: {{secret: {TOKEN}, public_url: "{PUBLIC}", {more}}}
        policies:
          {rule and f"cap: {{{rule}}}"}
    """


class Texts:
    def __init__(self, gateway):
        client = Client(ACCOUNT, TOKEN, environment={"TWILIO_REGION": None, "TWILIO_EDGE": None})
        client.api.base_url = f"{gateway.url}/sms"
        self.messages = client.messages

    async def send(self, to=ANN, body="Hi", **fields):
        sender = {} if "messaging_service_sid" in fields else {"from_": LINE}
        return await to_thread(self.messages.create, to=to, body=body, **sender | fields)

    async def refusal(self, *args, **fields):
        with pytest.raises(TwilioRestException) as error:
            await self.send(*args, **fields)
        return error.value

    async def fetch(self, sid):
        return await to_thread(self.messages(sid).fetch)

    async def cancel(self, sid):
        return await to_thread(self.messages(sid).update, status="canceled")


async def inbound(rig, content, **options):
    """As a load balancer would pass it on: signed for the public URL, and posted to another."""
    rig.sandbox.twilio.settings.webhook_url = PUBLIC
    webhook = rig.sandbox.twilio.receive(ANN, LINE, content, **options)
    return await rig.request("POST", "/_sendgate/webhooks/sms", headers=webhook.headers, data=webhook.body)


async def test_the_real_command_sends_fetches_and_pages(rig, serve):
    texts = Texts(await serve(policies()).start())
    sent = [await texts.send(body="Olá & 👋 +1", media_url=["a", "b"]) for _ in range(3)]
    fetched = await texts.fetch(sent[0].sid)
    assert (fetched.status, fetched.body, fetched.num_media) == ("delivered", "Olá & 👋 +1", "2")
    listed = await to_thread(texts.messages.list, to=ANN, page_size=2)
    assert [each.sid for each in listed] == [each.sid for each in reversed(sent)]


@pytest.mark.parametrize("fault", ["error_after", "html_after", "drop_after"])
async def test_an_apps_retry_of_a_send_in_doubt_is_not_sent_again(rig, fault):
    texts = Texts(await rig.start(policies()))
    rig.sandbox.twilio.faults.script(fault)
    assert all([(await texts.refusal()).status >= 500 for _ in range(2)])
    assert len(rig.sandbox.twilio.deliveries) == 1


async def test_a_deferred_sid_can_be_fetched_and_cancelled_before_and_after_it_is_sent(rig):
    texts = Texts(
        await rig.start(policies("quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 72h}"))
    )
    _, unwanted, wanted = [await texts.send(body=body) for body in ("one", "two", "three")]
    assert (wanted.status, wanted.to, wanted.from_, wanted.body) == ("queued", ANN, LINE, "three")
    assert wanted.date_created is not None
    assert (await texts.fetch(wanted.sid)).status == "queued"
    assert (await texts.cancel(unwanted.sid)).status == "canceled"

    async def is_delivered():
        return (await texts.fetch(wanted.sid)).status == "delivered"

    rig.advance(DAY + SECOND)
    await until(is_delivered)
    assert [each.text for each in rig.sandbox.twilio.deliveries] == ["one", "three"]
    assert (await texts.fetch(unwanted.sid)).status == "canceled"
    with pytest.raises(TwilioRestException) as error:
        await texts.cancel(wanted.sid)
    assert error.value.code == 30409


async def test_cancelling_a_scheduled_message_gives_its_place_back(rig):
    texts = Texts(await rig.start(policies("quota: {max: 1, window: 24h}, per: person")))
    due = datetime.fromtimestamp((rig.clock.now() + HOUR) // SECOND, UTC)
    later = {"messaging_service_sid": SERVICE, "send_at": due, "schedule_type": "fixed"}
    scheduled = await texts.send(**later)
    refusal = await texts.refusal(**later)
    assert (refusal.status, refusal.code, "policy cap" in refusal.msg) == (429, 20429, True)
    assert (await texts.cancel(scheduled.sid)).status == "canceled"
    assert (await texts.send(**later)).status == "scheduled"


async def test_a_messaging_service_is_a_line_whose_streak_a_reply_ends(rig):
    texts = Texts(await rig.start(policies("follow_up: {max: 1}, per: [line, recipient]")))
    assert (await texts.send(messaging_service_sid=SERVICE)).from_ is None
    assert (await texts.refusal(messaging_service_sid=SERVICE)).status == 429
    await inbound(rig, "Who is this?", service=SERVICE)
    assert (await texts.send(messaging_service_sid=SERVICE)).messaging_service_sid == SERVICE


async def test_stop_holds_for_every_spelling_and_sender_until_start(rig):
    texts = Texts(await rig.start(policies()))
    answer = await inbound(rig, "Stop")
    assert (answer.code, answer.body) == (200, b"<Response/>")
    for to in (ANN, "(415) 555-0123", f"whatsapp:{ANN}"):
        assert (await texts.refusal(to, messaging_service_sid=SERVICE)).status == 403
    assert not rig.sandbox.twilio.requests
    await texts.send(BOB)
    await inbound(rig, "START")
    assert (await texts.send()).status == "queued"


async def test_an_opt_out_that_no_webhook_reported_is_learned_from_the_refusal(rig):
    texts = Texts(await rig.start(policies()))
    rig.sandbox.twilio.receive(ANN, LINE, "STOP")
    assert [(await texts.refusal()).status for _ in range(2)] == [400, 403]
    assert len(rig.sandbox.twilio.requests) == 1


@pytest.mark.parametrize(
    ("signed_for", "token", "body", "is_valid"),
    [
        (PUBLIC + "?tenant=a%20b", TOKEN, "Olá & 👋 +1", True),
        (PUBLIC.replace("example", "example:443") + "?tenant=a%20b", TOKEN, "Olá & 👋 +1", True),
        (PUBLIC + "?tenant=a%20b", TOKEN, "changed", False),
        (PUBLIC + "?tenant=a%20b", "another", "Olá & 👋 +1", False),
        (PUBLIC, TOKEN, "Olá & 👋 +1", False),
        (PUBLIC.replace("https", "http") + "?tenant=a%20b", TOKEN, "Olá & 👋 +1", False),
    ],
)
async def test_the_gateway_and_twilios_validator_agree(rig, signed_for, token, body, is_valid):
    await rig.start(policies())
    fields = {"MessageSid": "SM1", "AccountSid": ACCOUNT, "From": ANN, "To": LINE, "Body": body, "ToZip": ""}
    signature = RequestValidator(token).compute_signature(signed_for, fields)
    fields["Body"] = "Olá & 👋 +1"
    answer = await rig.request(
        "POST", "/_sendgate/webhooks/sms?tenant=a%20b", data=fields, headers={"X-Twilio-Signature": signature}
    )
    assert RequestValidator(TOKEN).validate(PUBLIC + "?tenant=a%20b", fields, signature) == is_valid
    assert answer.code == (200 if is_valid else 401)


async def test_the_app_can_validate_a_relayed_webhook_and_its_twiml_goes_back(rig, aiohttp_server):
    async def receive(request):
        fields = dict(parse_qsl(await request.text()))
        is_valid = RequestValidator(TOKEN).validate(PUBLIC, fields, request.headers["X-Twilio-Signature"])
        return web.Response(
            text=f"<Response><Message>{is_valid}</Message></Response>", content_type="text/xml"
        )

    app = web.Application()
    app.router.add_post("/inbound", receive)
    await rig.start(policies(more=f"forward_to: '{(await aiohttp_server(app)).make_url('/inbound')}'"))
    assert (await inbound(rig, "Hello")).body == b"<Response><Message>True</Message></Response>"
