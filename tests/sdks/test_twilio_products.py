"""Twilio's other products, through its Python SDK, against a server that takes whatever it is sent."""

import json
from asyncio import to_thread
from urllib.parse import parse_qsl

import pytest
from aiohttp import web
from multidict import MultiDict
from twilio.base.exceptions import TwilioRestException
from twilio.rest import Client

from gateway.clock import HOUR, SECOND
from gateway.sandbox.twilio import ACCOUNT
from tests.sdks.test_twilio import ANN, BOB, LINE, PUBLIC, TOKEN
from tests.sdks.test_twilio_traffic import CAP, DEFER, hear
from tests.support.rig import until

PRODUCTS = ("api", "verify", "notify", "studio", "conversations", "accounts")
OWN_SID = "XX" + "1" * 32
SENDS = {
    "verify": lambda client: client.verify.v2.services("VA1").verifications.create(to=ANN, channel="sms"),
    "push challenge": lambda client: (
        client.verify.v2.services("VA1").entities("ann").challenges.create("YF1")
    ),
    "notify": lambda client: notify(client, ANN),
    "studio": lambda client: client.studio.v2.flows("FW1").executions.create(to=ANN, from_=LINE),
    "conversations": lambda client: client.conversations.v1.conversations("CH1").messages.create(body="Hi"),
}


def notify(client, *numbers, **more):
    bindings = [json.dumps({"binding_type": "sms", "address": each}) for each in numbers]
    return client.notify.v1.services("IS1").notifications.create(to_binding=bindings, body="Hi", **more)


class Twilio:
    def __init__(self):
        self.requests = []
        self.answer = lambda form: (201, {"sid": OWN_SID})

    async def take(self, request):
        self.requests.append((request.path, form := MultiDict(parse_qsl(await request.text()))))
        status, document = self.answer(form)
        return web.json_response(document, status=status)

    def policies(self, rule=""):
        return f"""
            upstreams:
              sms: {{provider: twilio, url: "{self.url}", webhook: {{secret: {TOKEN}, public_url: "{PUBLIC}"}}}}
            policies:
              {rule and f"cap: {{{rule}}}"}
        """


@pytest.fixture
async def twilio(aiohttp_server):
    twilio, app = Twilio(), web.Application()
    app.router.add_route("*", "/{path:.*}", twilio.take)
    twilio.url = (await aiohttp_server(app)).make_url("")
    return twilio


def client_of(gateway):
    client = Client(ACCOUNT, TOKEN, environment={"TWILIO_REGION": None, "TWILIO_EDGE": None})
    for product in PRODUCTS:
        getattr(client, product).base_url = f"{gateway.url}/sms"
    return client


async def refusal(function, *args, **options):
    with pytest.raises(TwilioRestException) as error:
        await to_thread(function, *args, **options)
    return error.value.code


@pytest.mark.parametrize("send", SENDS.values(), ids=SENDS)
async def test_each_product_is_held_to_a_cap_and_can_wait_in_the_outbox(rig, twilio, send):
    client = client_of(await rig.start(twilio.policies(DEFER)))
    first, held = [await to_thread(send, client) for _ in range(2)]
    assert (first.sid, len(held.sid), len(twilio.requests)) == (OWN_SID, 34, 1)
    assert held.date_created is not None
    rig.advance(HOUR + SECOND)
    await until(lambda: len(twilio.requests) == 2)


async def test_a_held_verification_can_be_cancelled_or_checked_by_the_gateways_sid(rig, twilio):
    client = client_of(await rig.start(twilio.policies(DEFER)))
    service = client.verify.v2.services("VA1")
    _, unwanted, wanted = [await to_thread(SENDS["verify"], client) for _ in range(3)]
    assert (
        await to_thread(service.verifications(unwanted.sid).update, status="canceled")
    ).status == "canceled"

    async def is_sent():
        return (await to_thread(service.verifications(wanted.sid).fetch)).sid == OWN_SID

    rig.advance(HOUR + SECOND)
    await until(is_sent)
    await to_thread(service.verification_checks.create, code="123456", verification_sid=wanted.sid)
    assert dict(twilio.requests[-1][1]) == {"Code": "123456", "VerificationSid": OWN_SID}


async def test_one_persons_spent_attempts_are_not_retried_and_hold_nobody_else_back(twilio, serve):
    service = client_of(await serve(twilio.policies()).start()).verify.v2.services("VA1")
    spent = 429, {"code": 60203, "message": "Max send attempts reached", "status": 429}
    twilio.answer = lambda form: spent if form["To"] == ANN else (201, {"sid": OWN_SID})
    assert await refusal(service.verifications.create, to=ANN, channel="sms") == 60203
    assert await refusal(service.verification_checks.create, to=ANN, code="123456") == 60203
    assert (await to_thread(service.verifications.create, to=BOB, channel="sms")).sid == OWN_SID
    assert len(twilio.requests) == 3


async def test_a_stop_ends_flows_and_notifications_but_not_codes(rig, twilio):
    client = client_of(await rig.start(twilio.policies()))
    await hear(rig, "STOP")
    assert await refusal(SENDS["studio"], client) == 21610
    others = [f"+1212555{number:04}" for number in range(1_200)]
    await to_thread(notify, client, ANN, *others)
    assert [json.loads(each)["address"] for each in twilio.requests[0][1].getall("ToBinding")] == others
    assert (await to_thread(SENDS["verify"], client)).sid == OWN_SID


@pytest.mark.parametrize(("match", "calls"), [("", 2), ("match: {operation: [send, call]}, ", 1)])
async def test_a_phone_call_counts_under_a_policy_that_names_calls(rig, twilio, match, calls):
    client = client_of(await rig.start(twilio.policies(match + CAP)))
    await to_thread(client.calls.create, to=ANN, from_=LINE, twiml="<Response/>")
    again = client.conferences("CF1").participants.create
    await (to_thread if calls == 2 else refusal)(again, to=ANN, from_=LINE)
    assert len(twilio.requests) == calls


async def test_consent_that_twilio_records_is_recorded_here(rig, twilio):
    client = client_of(await rig.start(twilio.policies()))

    async def record(status, errors):
        results = [{"correlation_id": number, "error_code": code} for number, code in errors.items()]
        twilio.answer = lambda form: (201, {"items": results})
        items = [
            {"contact_id": number, "correlation_id": number, "sender_id": LINE, "status": status}
            for number in errors
        ]
        await to_thread(client.accounts.v1.bulk_consents.create, items)

    await record("opt-out", {ANN: 0, BOB: 30646})
    assert await refusal(client.messages.create, to=ANN, from_=LINE, body="Hi") == 21610
    await to_thread(client.messages.create, to=BOB, from_=LINE, body="Hi")
    await record("opt-in", {ANN: 0})
    await to_thread(client.messages.create, to=ANN, from_=LINE, body="Hi")
