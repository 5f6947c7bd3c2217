"""Customer.io's newsletters, broadcasts, batches and consent, through a gateway to the stand-in."""

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND
from tests.support.rig import until

UPSTREAMS = """
upstreams:
  app: {provider: customerio, url: "${SANDBOX}/customerio/v1", unknown_routes: deny}
  track: {provider: customerio, url: "${SANDBOX}/customerio/api", unknown_routes: deny}
policies:
  rule: %s
"""
AUTH = {"app": "Bearer key", "track": "Basic c2l0ZTprZXk="}
DAILY = "{quota: {max: 1, window: 24h}, on_limit: {defer: 48h}}"
CAP = "{match: {operation: [send, event]}, quota: {max: 1, window: 24h}, per: person, on_limit: %s}"
ROOMY = "{quota: {max: 100, window: 1h}}"
DRAFT = {"name": "May", "type": "email", "recipients": {"segment": {"id": 1}}}
TRIGGERS = "/app/campaigns/3/triggers"
ANN, LINE = "+14155550123", "+15555550111"


@pytest.fixture
def cio(rig):
    rig.sandbox.customerio.settings.plan = "unlimited"
    return rig.sandbox.customerio


async def call(rig, path, body=None, method="POST", **headers):
    headers["Authorization"] = AUTH[path.split("/")[1]]
    return await rig.request(method, path, json=body, headers=headers)


async def send(rig, channel="push", id=7, headers=None, **fields):
    body = {"transactional_message_id": 1, "identifiers": {"id": id}} | fields
    return await call(rig, f"/app/send/{channel}", body, **headers or {})


async def schedule(rig, id, at):
    return await call(rig, f"/app/newsletters/{id}/schedule", {"scheduled_at": at, "timezone": "UTC"})


def after(rig, span):
    return (rig.clock.now() + span) // SECOND


async def status(rig, answer):
    return (await rig.admin("GET", f"/api/messages/{answer.id}")).json["status"]


def event(id, action="event"):
    return {"type": "person", "action": action, "identifiers": {"id": id}, "name": "paid"}


async def test_a_newsletter_that_is_made_to_be_sent_is_a_send_and_a_draft_is_not(rig, cio):
    await rig.start(UPSTREAMS % "{deny: Not today}")
    bodies = [DRAFT | {"send_now": True}, DRAFT | {"scheduled_at": after(rig, HOUR)}, DRAFT]
    assert [(await call(rig, "/app/newsletters", body)).code for body in bodies] == [403, 403, 200]
    assert len(cio.requests) == 1


async def test_a_scheduled_broadcast_is_judged_at_its_time(rig, cio):
    await rig.start(UPSTREAMS % '{quiet_hours: {from: "22:00", to: "06:00", zone: UTC}}')
    midnight = (rig.clock.now() // DAY + 2) * DAY // SECOND
    assert (await call(rig, TRIGGERS, {"ids": [7], "scheduled_at": midnight})).policy == "rule"
    assert (await call(rig, TRIGGERS, {"ids": [7], "scheduled_at": midnight + 12 * 3600})).status == "sent"


async def test_a_deferred_broadcast_is_cancelled_in_the_outbox(rig, cio):
    await rig.start(UPSTREAMS % DAILY)
    await send(rig)
    held = await call(rig, TRIGGERS, {"ids": [7]})
    cancel = await call(rig, f"{TRIGGERS}/{held.json['id']}/cancel")
    assert (cancel.code, cancel.json["trigger"]["id"]) == (200, held.json["id"])
    assert (await status(rig, held), len(cio.requests)) == ("cancelled", 1)


@pytest.mark.parametrize("kind", ["broadcast", "newsletter"])
async def test_a_cancel_passes_a_full_quota_and_frees_it(rig, cio, kind):
    await rig.start(UPSTREAMS % "{quota: {max: 1, window: 24h}}")
    body = {"scheduled_at": after(rig, HOUR)}
    if kind == "broadcast":
        cancel = await call(rig, f"{TRIGGERS}/{(await call(rig, TRIGGERS, body)).json['id']}/cancel")
    else:
        cancel = await schedule(
            rig, (await call(rig, "/app/newsletters", DRAFT | body)).json["newsletter"]["id"], 0
        )
    assert (cancel.code, (await send(rig)).code) == (200, 200)
    rig.advance(2 * HOUR)
    assert [each.channel for each in cio.deliveries] == ["push"]


@pytest.mark.parametrize("exists", [True, False])
async def test_a_newsletters_schedule_is_cancelled_in_the_outbox(rig, cio, exists):
    await rig.start(UPSTREAMS % DAILY)
    await send(rig)
    if exists:
        await call(rig, "/app/newsletters", DRAFT)
        held = await schedule(rig, 1, after(rig, HOUR))
    else:
        held = await call(rig, "/app/newsletters", DRAFT | {"scheduled_at": after(rig, HOUR)})
    cancel = await schedule(rig, held.json["newsletter"]["id"], 0)
    assert (held.status, cancel.code, cancel.json["newsletter"]["send_state"]) == ("deferred", 200, "drafted")
    assert await status(rig, held) == "cancelled"


async def test_a_deferred_newsletters_id_works_before_and_after_it_is_made(rig, cio):
    await rig.start(UPSTREAMS % DAILY)
    await send(rig)
    held = await call(rig, "/app/newsletters", DRAFT | {"send_now": True})
    path = f"/app/newsletters/{held.json['newsletter']['id']}"
    assert (await call(rig, path, method="GET")).json["newsletter"]["sendgate_status"] == "deferred"
    assert (await call(rig, f"{path}/send")).code == 409

    async def is_made():
        return (await call(rig, path, method="GET")).json["newsletter"]["id"] == 1

    rig.advance(DAY + SECOND)
    await until(is_made)


@pytest.mark.parametrize("path", [TRIGGERS, "/app/newsletters", "/app/newsletters/1/schedule"])
async def test_a_schedule_that_passes_in_the_outbox_becomes_a_send(rig, cio, path):
    await rig.start(UPSTREAMS % DAILY)
    await call(rig, "/app/newsletters", DRAFT)
    await send(rig)
    assert (await call(rig, path, DRAFT | {"scheduled_at": after(rig, HOUR), "timezone": "UTC"})).code == 200
    rig.advance(DAY + SECOND)
    await until(lambda: len(cio.requests) == 3)
    assert (cio.requests[-1].status, len(cio.deliveries)) == (200, 2)


async def test_a_broadcasts_own_expiry_runs_while_it_waits(rig, cio):
    await rig.start(UPSTREAMS % DAILY)
    await send(rig)
    stale = await call(rig, TRIGGERS, {"ids": [7], "expires_after": 3600})
    await call(rig, TRIGGERS, {"ids": [8], "expires_after": 26 * 3600})
    rig.advance(DAY + MINUTE)
    await until(lambda: len(cio.deliveries) == 2)
    assert cio.deliveries[1].recipients == ("8",)
    assert 3600 < cio.deliveries[1].body["expires_after"] < 2 * 3600
    assert await status(rig, stale) == "undeliverable"


async def test_an_event_cap_holds_in_every_form_of_event(rig, cio):
    await rig.start(UPSTREAMS % CAP % "reject")
    form = {"data": {"name": "paid", "data[price]": "3"}, "headers": {"Authorization": AUTH["track"]}}
    assert (await rig.request("POST", "/track/v1/customers/7/events", **form)).code == 200
    assert (await call(rig, "/track/v2/entity", event(7))).code == 429
    assert (await call(rig, "/track/v2/batch", {"batch": [event(7)]})).code == 429
    assert (await call(rig, "/app/track", {"userId": "7", "event": "paid"})).code == 429
    assert (await call(rig, "/track/v2/entity", event(7, "identify"))).code == 200


async def test_a_capped_persons_events_leave_a_batch_and_follow_later(rig, cio):
    await rig.start(UPSTREAMS % CAP % "{defer: 48h}")
    await call(rig, "/track/v2/entity", event(7))
    await call(rig, "/track/v2/batch", {"batch": [event(7), event(8), event(7, "suppress")]})
    assert ([each.recipients for each in cio.events], cio.suppressed) == ([("7",), ("8",)], {"7"})
    rig.advance(DAY + SECOND)
    await until(lambda: len(cio.events) == 3)
    assert cio.requests[-1].body.count(b"action") == 1


async def test_people_behind_one_liquid_address_are_counted_apart(rig, cio):
    await rig.start(UPSTREAMS % CAP % "reject")
    to = "{{ customer.work_email | default: customer.email }}"
    assert [(await send(rig, "email", id, to=to)).code for id in (7, 8, 7)] == [200, 200, 429]


async def test_an_unsubscribe_stops_marketing_and_a_suppression_everything(rig, cio):
    async def codes():
        marketing = await send(rig, headers={"Sendgate-Class": "marketing"})
        return [marketing.code, (await call(rig, TRIGGERS, {"ids": [7]})).code, (await send(rig)).code]

    await rig.start(UPSTREAMS % ROOMY)
    await call(rig, "/track/v1/customers/7", {"unsubscribed": True}, "PUT")
    assert await codes() == [403, 403, 200]
    await call(rig, "/track/v1/customers/7/suppress")
    assert await codes() == [403, 403, 403]
    await call(rig, "/track/v1/customers/7/unsuppress")
    assert await codes() == [200, 200, 200]


async def test_an_opt_out_from_texts_leaves_email_alone_and_ends_where_it_was_made(rig, cio):
    async def opt_out(value):
        await call(rig, "/app/customers/7/optouts", {"optouts": [{"from": LINE, "optout": value}]}, "PUT")

    await rig.start(UPSTREAMS % ROOMY)
    await opt_out(True)
    assert (await send(rig, "sms", to=ANN, **{"from": LINE})).code == 403
    assert (await send(rig, "email", to="ann@example.com")).code == 200
    await opt_out(False)
    assert (await send(rig, "sms", to=ANN, **{"from": LINE})).code == 200


async def test_a_cancel_ends_a_schedule_at_the_provider_and_the_ones_that_wait_to_replace_it(rig, cio):
    await rig.start(UPSTREAMS % DAILY)
    await call(rig, "/app/newsletters", DRAFT | {"scheduled_at": after(rig, HOUR)})
    held = [await schedule(rig, 1, after(rig, hours * HOUR)) for hours in (2, 3)]
    assert [await status(rig, each) for each in held] == ["cancelled", "deferred"]
    assert (await schedule(rig, 1, 0)).code == 200
    rig.advance(2 * DAY)
    assert (await status(rig, held[1]), cio.deliveries) == ("cancelled", [])


async def test_a_repeat_of_a_waiting_schedule_does_not_cancel_it(rig, cio):
    await rig.start(UPSTREAMS % DAILY)
    await send(rig)
    await call(rig, "/app/newsletters", DRAFT)
    for _ in range(2):
        held = await call(rig, "/app/newsletters/1/send", **{"Idempotency-Key": "k"})
    assert await status(rig, held) == "deferred"
