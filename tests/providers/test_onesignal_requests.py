"""What OneSignal receives, and when, for requests that wait or name people in roundabout ways."""

import asyncio

import pytest

from gateway.clock import HOUR, MINUTE, SECOND, rfc3339
from tests.support.calls import APP
from tests.support.onesignal import ANNS_EMAIL, USERS, call, start, volume
from tests.support.virtual import virtual

HOURLY = "policies: {cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 2h}}}"


@pytest.mark.parametrize(("option", "kept"), [(None, None), ("send_after", None), ("timezone", "timezone")])
@virtual
async def test_a_schedule_that_passes_in_the_outbox_is_removed(world, option, kept):
    await start(world, more=HOURLY)
    await world.push("ann")
    held = await world.push("ann", send_after=rfc3339(world.clock.now() + MINUTE), delayed_option=option)
    assert held.status == "deferred"
    await world.sleep(2 * HOUR)
    body = world.onesignal.deliveries[1].body
    assert (body.get("send_after"), body.get("delayed_option")) == (None, kept)


@virtual
async def test_a_push_leaves_with_the_rest_of_its_ttl_or_not_at_all(world):
    await start(world, more=HOURLY)
    await world.push("ann", "bob", ttl=60)
    short, _ = await world.push("ann", ttl=600), await world.push("bob", ttl=4000)
    await world.sleep(2 * HOUR)
    assert [each.body["ttl"] for each in world.onesignal.deliveries] == [60, pytest.approx(400, abs=1)]
    assert (await world.message(short.id)).status == "undeliverable"


@virtual
async def test_writes_to_one_user_go_a_second_apart_by_whichever_alias(world):
    await start(world)
    identity = (await call(world, "POST", USERS, {"identity": {"external_id": "ann", "crm": "7"}})).json[
        "identity"
    ]
    await world.sleep(2 * SECOND)
    began = world.clock.now()
    writes = [call(world, "PATCH", f"{USERS}/by/{label}/{alias}", {}) for label, alias in identity.items()]
    assert [(each.code, each.attempts) for each in await asyncio.gather(*writes)] == [(202, 1)] * 3
    assert world.clock.now() - began >= 2 * SECOND


@pytest.mark.parametrize("field", ["filters", "tags"])
@virtual
async def test_a_filter_on_a_user_tag_costs_one_user_and_shares_their_cap(world, field):
    await start(world, "subscribers: 1000, user_tags: uid", HOURLY, filter_share=0.001)
    for name in map(str, range(30)):
        answer = await world.push(**{field: [{"field": "tag", "key": "uid", "relation": "=", "value": name}]})
        assert (answer.status, answer.headers.get("Sendgate-Cost")) == ("sent", None)
    assert await volume(world) == 60
    assert (await world.push("7")).status == "deferred"


@virtual
async def test_a_cost_that_nobody_counted_is_said_to_be_a_guess(world):
    await start(world)
    assert (await world.push(included_segments=["Few"])).headers["Sendgate-Cost"] == "guessed"


@virtual
async def test_a_limit_on_email_holds_a_template_sent_to_the_email_url(world):
    await start(world, more="policies: {no-email: {match: {channel: email}, deny: Not now}}")
    body = {"app_id": APP, "template_id": "t", "include_aliases": {"external_id": ["ann"]}}
    assert (await call(world, "POST", "/notifications?c=email", body)).code == 403
    assert (await call(world, "POST", "/notifications?c=push", body)).code == 200


@virtual
async def test_a_policy_can_forbid_local_hours(world):
    await start(world, more="policies: {night: {match: {delivery_hour: [2, 3]}, deny: Too early}}")
    answers = [
        await world.push("ann", delayed_option="timezone", delivery_time_of_day=time)
        for time in ("3:00AM", "3:00PM")
    ]
    assert [each.code for each in answers] == [403, 200]


@pytest.mark.parametrize(
    ("time", "code"), [("9:00AM", 200), ("11:00 p.m.", 403), ("late", 403), (None, 403), ("Now", 429)]
)
@virtual
async def test_a_send_that_is_spared_quiet_hours_is_judged_by_its_local_hour(world, time, code):
    hours = '{from: "07:00", to: "10:00", zone: UTC}'  # the clock starts at 08:00
    quiet = f"{{match: {{delayed_option: {{not: timezone}}}}, quiet_hours: {hours}}}"
    night = "{match: {delivery_hour: [22, 23, unknown]}, deny: Too late}"
    await start(world, more=f"policies: {{quiet: {quiet}, night: {night}}}")
    answer = await world.push("ann", delayed_option="TIMEZONE", delivery_time_of_day=time)
    assert answer.code == code


@pytest.mark.parametrize("report", ["history", "export_events"])
@virtual
async def test_a_report_on_a_deferred_message_gets_onesignals_id(world, report):
    await start(world, more=HOURLY)
    await world.push("ann")
    path = f"/notifications/{(await world.push('ann')).json['id']}/{report}?app_id={APP}"
    early = await call(world, "POST", path, {})
    assert (early.code, early.json) == (
        400,
        {"errors": ["OneSignal does not have the message: it is deferred"]},
    )
    await world.sleep(2 * HOUR)
    assert world.onesignal.deliveries[1].id in (await call(world, "POST", path, {})).body.decode()


@pytest.mark.parametrize(("others", "code"), [([], 403), (["bob@example.com"], 200)])
@virtual
async def test_an_unsubscribe_by_token_is_learned_if_the_email_had_one_recipient(world, others, code):
    await start(world)
    sent = await world.push(email_to=[ANNS_EMAIL, *others])
    path = f"/apps/{APP}/notifications/{sent.json['id']}/unsubscribe?token={ANNS_EMAIL}"
    assert (await call(world, "POST", path)).code == 202
    assert (await world.push(email_to=[ANNS_EMAIL])).code == code
    assert (await world.push(email_to=["bob@example.com"])).status == "sent"
    assert (await world.push(email_to=[ANNS_EMAIL], include_unsubscribed=True)).status == "sent"
