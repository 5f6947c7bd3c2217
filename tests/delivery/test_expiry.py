"""A request's schedule and its own expiry stay true while the gateway holds it."""

import json
from base64 import b64encode
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlencode

import pytest

from gateway.clock import HOUR, MINUTE, SECOND
from tests.providers.samples import ACCOUNT, APP, CONTACT, FORM, LINE, MESSAGES
from tests.support.virtual import virtual

FILE = """
upstreams:
  onesignal: {provider: onesignal, url: "${SANDBOX}"}
  customerio: {provider: customerio, url: "${SANDBOX}"}
  twilio: {provider: twilio, url: "${SANDBOX}"}
  generic:
    provider: generic
    url: ${SANDBOX}
    generic:
      routes:
        POST /emails: {operation: send, recipients: body.to, send_at: body.at, lifetime: body.ttl}
"""
TWILIO = {
    "Authorization": f"Basic {b64encode(f'{ACCOUNT}:token'.encode()).decode()}",
    "Content-Type": FORM,
}
JSON = {"Authorization": "Bearer key", "Content-Type": "application/json"}
SERVICE = {"MessagingServiceSid": "MG" + "ab12" * 8, "ScheduleType": "fixed"}

PUSH = "onesignal", "/notifications", {"app_id": APP, "include_player_ids": [APP], "contents": {"en": "Hi"}}
TEXT = "twilio", MESSAGES, {"To": CONTACT, "From": LINE, "Body": "Hi"}
SMS = "customerio", "/v1/send/sms", {"identifiers": {"id": 7}, "transactional_message_id": 3}
BROADCAST = "customerio", "/v1/campaigns/3/triggers", {"ids": ["7"]}
NEWSLETTER = "customerio", "/v1/newsletters", {"name": "News", "type": "email", "timezone": "UTC"}
EMAIL = "generic", "/emails", {"from": "a@example.com", "to": "b@example.com", "subject": "Hi", "text": "Hi"}


def iso(moment):
    return datetime.fromtimestamp(moment / SECOND, UTC).isoformat()


def unix(moment):
    return moment // SECOND


SCHEDULES = {
    "onesignal": (PUSH, "send_after", iso, {}),
    "twilio": (TEXT, "SendAt", iso, SERVICE),
    "transactional": (SMS, "send_at", unix, {}),
    "broadcast": (BROADCAST, "scheduled_at", unix, {}),
    "newsletter": (NEWSLETTER, "scheduled_at", unix, {}),
    "generic": (EMAIL, "at", iso, {}),
}
LIFETIMES = {
    "onesignal": (PUSH, "ttl"),
    "twilio": (TEXT, "ValidityPeriod"),
    "broadcast": (BROADCAST, "expires_after"),
    "generic": (EMAIL, "ttl"),
}


async def ask(world, send, **fields):
    name, path, body = send
    headers, encode = (TWILIO, urlencode) if name == "twilio" else (JSON, json.dumps)
    return await world.request(name, "POST", path, headers, encode(body | fields).encode())


async def held(world, span, send, **fields):
    """The message, a moment after a policy has held it for `span`."""
    await world.reload(FILE + night(world, span))
    answer = await ask(world, send, **fields)
    assert answer.status == "deferred"
    await world.sleep(span + SECOND)
    return await world.message(answer.id)


def night(world, span):
    start, end = (iso(world.clock.now() + each)[11:16] for each in (0, span))
    return f'policies:\n  night: {{quiet_hours: {{from: "{start}", to: "{end}"}}, on_limit: {{defer: 1d}}}}\n'


async def paused(world, span, send, **fields):
    """The same, for a pause that begins while the message waits for its second attempt."""
    world.refuses_connections = True
    answer = await ask(world, send, **fields)
    assert answer.status == "deferred"
    await world.operator.set_paused(send[0], True)
    await world.sleep(span)
    world.refuses_connections = False
    await world.operator.set_paused(send[0], False)
    await world.sleep(SECOND)
    return await world.message(answer.id)


def forwarded(world, send):
    bodies = [each.body.decode() for each in getattr(world, send[0]).requests]
    return [dict(parse_qsl(body)) if send[0] == "twilio" else json.loads(body) for body in bodies]


@pytest.mark.parametrize(("send", "field", "spell", "more"), SCHEDULES.values(), ids=SCHEDULES)
@virtual
async def test_a_schedule_that_has_passed_is_taken_out(world, send, field, spell, more):
    await world.start(FILE)
    message = await held(world, HOUR, send, **{field: spell(world.clock.now() + 20 * MINUTE)}, **more)
    (body,) = forwarded(world, send)
    assert message.status == "sent" and not {field, "ScheduleType"} & body.keys()
    assert len(getattr(world, send[0]).deliveries) == 1


@pytest.mark.parametrize(("send", "field", "spell", "more"), SCHEDULES.values(), ids=SCHEDULES)
@virtual
async def test_a_schedule_that_is_still_ahead_is_kept(world, send, field, spell, more):
    await world.start(FILE)
    due = spell(world.clock.now() + HOUR)
    message = await paused(world, 5 * MINUTE, send, **{field: due}, **more)
    assert (message.status, [body[field] for body in forwarded(world, send)]) == ("sent", [due])


@virtual
async def test_a_schedule_that_is_now_too_near_for_the_provider_is_kept_by_the_gateway(world):
    await world.start(FILE)
    due = world.clock.now() + 10 * MINUTE
    message = await paused(world, 7 * MINUTE, TEXT, SendAt=iso(due), **SERVICE)
    assert (message.status, forwarded(world, TEXT)) == ("deferred", [])
    await world.sleep(5 * MINUTE)
    (delivery,) = world.twilio.deliveries
    assert delivery.at == pytest.approx(due / SECOND, abs=1)


@pytest.mark.parametrize(("send", "field"), LIFETIMES.values(), ids=LIFETIMES)
@virtual
async def test_the_provider_is_given_the_lifetime_that_is_left(world, send, field):
    await world.start(FILE)
    message = await held(world, HOUR, send, **{field: 3 * 3600})
    (body,) = forwarded(world, send)
    assert message.status == "sent" and int(body[field]) == pytest.approx(2 * 3600, abs=1)


@pytest.mark.parametrize("delayed", [held, paused])
@pytest.mark.parametrize(("send", "field"), LIFETIMES.values(), ids=LIFETIMES)
@virtual
async def test_a_message_that_outlives_its_lifetime_is_never_sent(world, send, field, delayed):
    await world.start(FILE)
    message = await delayed(world, 10 * MINUTE, send, **{field: 300})
    assert (message.status, forwarded(world, send)) == ("undeliverable", [])


@virtual
async def test_retries_stop_when_the_lifetime_ends(world):
    await world.start(FILE)
    world.twilio.faults.throttle = 1
    await ask(world, TEXT, ValidityPeriod=6)
    await world.sleep(9 * SECOND)
    world.twilio.faults.clear()
    await world.sleep(HOUR)
    assert (world.ends[-1].status, len(world.twilio.deliveries)) == ("undeliverable", 0)


@virtual
async def test_a_scheduled_messages_lifetime_runs_from_its_time(world):
    await world.start(FILE)
    await held(world, HOUR, PUSH, send_after=iso(world.clock.now() + 50 * MINUTE), ttl=1800)
    assert [body["ttl"] for body in forwarded(world, PUSH)] == [pytest.approx(1200, abs=1)]


@pytest.mark.parametrize("ttl", [0, 60])
@virtual
async def test_a_message_that_goes_at_once_keeps_its_lifetime(world, ttl):
    await world.start(FILE)
    assert (await ask(world, PUSH, ttl=ttl)).status == "sent"
    assert [body["ttl"] for body in forwarded(world, PUSH)] == [ttl]
