"""Sendblue's own view of its lines."""

import asyncio
import json

import pytest
from sendblue_api import AsyncSendblueAPI

from gateway.clock import HOUR, MINUTE, SECOND
from gateway.core import Gateway
from gateway.providers.sendblue.lines import SendblueLines
from gateway.wire import json_response
from tests.support.rig import until
from tests.support.virtual import virtual

A, B = "+15555550100", "+15555550101"
HEADERS = {"sb-api-key-id": "id", "sb-api-secret-key": "any", "Content-Type": "application/json"}
CREDENTIALS = "credentials: {id: id, secret: real}"
DEFER = "policies: {new-contacts-hourly: {on_limit: {defer: 1d}}}"


def file(*settings):
    given = ", ".join(settings)
    return (
        f'upstreams: {{im: {{provider: sendblue, url: "${{SANDBOX}}/sendblue", plan: blue-ocean, {given}}}}}'
    )


def number(n):
    return f"+1415555{n:04d}"


def send(n, line=A):
    return json.dumps(
        {"number": number(n), "content": "Hi"} | ({"from_number": line} if line else {})
    ).encode()


async def start(world, *settings, **sandbox):
    await world.start(file(CREDENTIALS, *settings))
    world.sendblue.settings.update(api_key="real", **sandbox)
    world.gateway.start_syncing()
    await world.sleep(SECOND)


async def text(world, n, line=A):
    return await world.request("im", "POST", "/api/send-message", HEADERS, send(n, line))


async def sent_of(world, contacts, gap=SECOND):
    statuses = []
    for n in contacts:
        statuses.append((await text(world, n)).status)
        await world.sleep(gap)
    assert set(statuses) <= {"sent", "rejected"}  # Sendblue itself refused none
    return statuses.count("sent")


def asked(standin, topic=""):
    return sum(f"/lines/{topic}" in each.target for each in standin.requests)


@virtual
async def test_dashboard_sends_are_counted_until_sendblue_stops_counting_them(world):
    await start(world)
    for n in range(900, 906):
        world.sendblue.dashboard_send(number(n))
    await world.sleep(40 * MINUTE)
    assert await sent_of(world, range(20)) == 9
    await world.sleep(21 * MINUTE)
    assert await sent_of(world, range(20, 40)) == 6


@virtual
async def test_the_gateways_own_sends_count_once_even_while_it_asks(world):
    await start(world)
    world.sendblue.faults.update(jitter=4, latency=4)
    answers = []
    for n in range(15):
        answers.append(asyncio.create_task(text(world, n)))
        await world.sleep(13 * SECOND)
    assert [(await each).status for each in answers] == ["sent"] * 15


@pytest.mark.parametrize(("theirs", "own", "allowed"), [(5, 0, 5), (25, 0, 25), (25, 15, 15), (5, 8, 5)])
@virtual
async def test_sendblues_limit_replaces_the_plans_and_never_raises_the_users(world, theirs, own, allowed):
    override = [f"policies: {{new-contacts-hourly: {{quota: {{max: {own}}}}}}}"] if own else []
    await start(world, *override, hourly_limits={A: theirs})
    assert await sent_of(world, range(30)) == allowed
    (count,) = (await world.gateway.usage.by_policy())["im/new-contacts-hourly"]
    assert (count.used, count.max) == (allowed, allowed)


@pytest.mark.parametrize(
    ("state", "change"),
    [
        ("paused", {"daily_limits": {A: 0}}),
        ("degraded", {"line_status": {A: "DEGRADED"}}),
        ("offline", {"line_status": {A: "OFFLINE"}}),
    ],
)
@virtual
async def test_a_closed_line_takes_no_new_contact_and_keeps_its_known_ones(world, state, change):
    await start(world, f'pool: ["{A}", "{B}"]')
    await text(world, 1)
    world.sendblue.settings.update(**change)
    await world.sleep(MINUTE)
    refused = await text(world, 2)
    assert (refused.code, refused.policy) == (429, "im/line-state")
    assert f"{A} is {state}" in refused.json["message"]
    assert [(await text(world, n, None)).json["from_number"] for n in (1, 3, 4, 5)] == [A, B, B, B]


@pytest.mark.parametrize("line", [A, None])
@virtual
async def test_what_was_deferred_goes_when_the_line_opens_or_its_limit_rises(world, line):
    await start(world, DEFER, f'pool: ["{A}"]', line_status={A: "DEGRADED"}, hourly_limits={A: 2})
    assert [(await text(world, n, line)).status for n in range(3)] == ["deferred"] * 3
    await world.sleep(16 * MINUTE)
    assert not world.sendblue.deliveries
    world.sendblue.settings.line_status = {}
    await world.sleep(35 * SECOND)
    assert len(world.sendblue.deliveries) == 2
    world.sendblue.settings.hourly_limits = {}
    await world.sleep(35 * SECOND)
    assert len(world.sendblue.deliveries) == 3


@virtual
async def test_stale_news_counts_for_nothing_and_a_failing_endpoint_is_asked_rarely(world):
    await start(world, line_status={A: "OFFLINE"}, hourly_limits={A: 40})
    world.sendblue.faults.error_before = 1
    await world.sleep(2 * HOUR)
    assert asked(world.sendblue, "usage") <= 13
    world.sendblue.faults.clear()
    assert await sent_of(world, range(20), gap=200) == 15


@pytest.mark.parametrize("change", [{"reports_usage": False}, {"api_key": "another"}])
@virtual
async def test_a_report_that_is_off_or_refused_is_asked_for_hourly(world, change):
    await start(world)
    world.sendblue.settings.update(**change)
    await world.sleep(90 * MINUTE)
    assert asked(world.sendblue, "usage") == 3


@virtual
async def test_without_credentials_nothing_is_asked(world):
    await world.start(file("account: ours"))
    world.gateway.start_syncing()
    await text(world, 1)
    await world.sleep(5 * MINUTE)
    assert len(world.sendblue.requests) == 1


@virtual
async def test_a_fleet_asks_no_more_than_one_gateway(world):
    await start(world)
    first = world.gateway
    second = Gateway(first.upstreams.config, first.store, first.vault, world, world, follows_store_time=False)
    second.start_syncing()
    await world.sleep(290 * SECOND)
    await second.stop()
    assert asked(world.sendblue, "usage") == 10


@pytest.mark.parametrize(
    "row",
    [None, {"phone": 5}, {"phone": A, "hourly": []}, {"phone": A, "daily": {"limit": -1, "used": "3"}}],
)
def test_a_malformed_row_sets_no_limit(row):
    usage = SendblueLines("US").usage(json_response(200, {"enabled": True, "lines": [row]}))
    assert {(a.limit, a.used) for each in usage.values() for a in each.allowances} <= {(None, None)}
    assert not any(each.is_paused for each in usage.values())


async def test_a_webhook_prompts_a_read_and_the_state_is_shown(rig_on_each_store):
    rig, sendblue = rig_on_each_store, rig_on_each_store.sandbox.sendblue
    sendblue.dashboard_send(number(900))
    await rig.start(file(CREDENTIALS, "webhook: {secret: sandbox-secret}"))
    await until(lambda: rig.metric("sendgate_line_state", line=A, state="online"))
    assert await rig.metric("sendgate_policy_usage_ratio", policy="im/new-contacts-daily") == 1 / 50

    sendblue.settings.webhook_url = f"{rig.url}/_sendgate/webhooks/im"
    assert (await rig.sandbox.post(sendblue.block_line(A))).status == 200
    rig.advance(5 * SECOND)
    await until(lambda: rig.metric("sendgate_line_state", line=A, state="offline"), timeout=15)
    (line,) = (await rig.admin("GET", "/api/overview")).json["upstreams"][0]["lines"]
    assert not line["takes_new_contacts"]
    assert line["new_contacts"][0] == {"per": "hour", "used": 1, "limit": 15}
    refused = await rig.request("POST", "/im/api/send-message", headers=HEADERS, data=send(1))
    assert (refused.policy, refused.headers["x-should-retry"]) == ("im/line-state", "false")


@pytest.mark.parametrize("plan", ["blue-ocean", "ai-agent"])
async def test_the_sandboxs_reports_pass_the_sdks_strict_validation(rig, plan):
    rig.sandbox.sendblue.settings.update(plan=plan, hourly_limits={A: 1}, line_status={B: "DEGRADED"})
    rig.sandbox.sendblue.dashboard_send(number(1))
    options = {"base_url": f"{rig.sandbox.url}/sendblue", "_strict_response_validation": True}
    async with AsyncSendblueAPI(api_key="id", api_secret="any", **options) as client:
        usage, state = await client.lines.get_usage(), await client.lines.get_state()
    expected = ["limited", "available"] if plan == "blue-ocean" else ["not_applicable"] * 2
    assert [each.state for each in usage.lines] == expected
    assert [(each.sendblue_number, each.status) for each in state.data] == [(A, "ONLINE"), (B, "DEGRADED")]
