"""An app of 1,000 subscriptions is disabled at 10,000 deliveries in 15 minutes. The guard stops at 9,500."""

import asyncio
from datetime import timedelta, timezone
from uuid import uuid4

import pytest
from structlog.testing import capture_logs

from gateway.clock import HOUR, MINUTE, SECOND, rfc3339, to_datetime
from gateway.core import Gateway
from gateway.sync import audiences
from tests.support.calls import APP, push_request
from tests.support.onesignal import (
    ANN,
    ANNS_EMAIL,
    KEYS,
    call,
    create_user,
    delivered,
    email,
    everyone,
    is_disabled,
    phone,
    record_requests,
    sms,
    start,
    volume,
)
from tests.support.virtual import virtual


async def one_to_everyone(send, world):
    return [await send()]


async def ten_to_everyone(send, world):
    return [await send() for _ in range(10)]


async def ten_thousand_to_one(send, world):
    answers, (subscription,) = [], await create_user(world, "ann", phone())
    for _ in range(10_000):
        answers.append(await send(include_subscription_ids=[subscription], included_segments=None))
        await world.sleep(84)
    return answers


async def two_bursts_sixteen_minutes_apart(send, world):
    first = [await send() for _ in range(9)]
    await world.sleep(16 * MINUTE)
    return first + [await send() for _ in range(9)]


async def a_spread_then_a_burst(send, world):
    answers = []
    for _ in range(9):
        await world.sleep(14 * MINUTE // 9)
        answers.append(await send())
    await world.sleep(MINUTE)
    return answers + [await send() for _ in range(9)]


SAFE = [one_to_everyone, two_bursts_sixteen_minutes_apart]
FATAL = [(ten_to_everyone, 9000), (ten_thousand_to_one, 9500), (a_spread_then_a_burst, 9000)]


@pytest.mark.parametrize("scenario", SAFE)
@pytest.mark.parametrize(
    "settings", ["subscribers: 1000", f"subscribers: auto, {KEYS}"], ids=["fixed", "auto"]
)
@virtual
async def test_a_safe_scenario_passes_untouched(world, scenario, settings):
    await start(world, settings)
    answers = await scenario(lambda **fields: everyone(world, **fields), world)
    assert {(answer.status, answer.policy) for answer in answers} == {("sent", None)}
    assert delivered(world) == 1000 * len(answers)
    assert not is_disabled(world)


@pytest.mark.parametrize(("scenario", "allowed"), FATAL)
@virtual
async def test_a_fatal_scenario_is_stopped_before_the_app_is_disabled(world, scenario, allowed):
    await start(world)
    answers = await scenario(lambda **fields: everyone(world, **fields), world)
    assert (answers[-1].code, answers[-1].policy) == (429, "push/volume")
    assert delivered(world) == allowed
    assert not is_disabled(world)


@pytest.mark.parametrize("scenario", [scenario for scenario, _ in FATAL])
@virtual
async def test_a_fatal_scenario_disables_the_app_without_the_gateway(world, scenario):
    async def directly(**fields):
        world.onesignal.handle(*push_request(**{"included_segments": ["All"]} | fields))

    await start(world)
    await scenario(directly, world)
    assert is_disabled(world)


@pytest.mark.parametrize(
    ("targeting", "cost"),
    [
        ({"include_subscription_ids": [str(uuid4()), str(uuid4())]}, 2),
        ({"include_player_ids": [str(uuid4())]}, 1),
        ({"include_ios_tokens": ["a", "b", "a"]}, 2),
        ({"email_to": [ANNS_EMAIL], "email_bcc": ["audit@example.com"]}, 2),
        ({"include_phone_numbers": [ANN]}, 1),
        ({"include_aliases": {"external_id": ["stranger"]}, "target_channel": "push"}, 2),
        ({"include_aliases": {"external_id": ["ann"]}, "target_channel": "push"}, 3),
        ({"include_aliases": {"external_id": ["ann"]}, "target_channel": "sms"}, 1),
        ({"include_external_user_ids": ["ann", "stranger"]}, 5),
        ({"included_segments": ["Few"]}, 1000),
        ({"filters": [{"field": "tag", "key": "a", "relation": "exists"}]}, 1000),
    ],
)
@virtual
async def test_each_way_of_targeting_has_its_cost(world, targeting, cost):
    await start(world)
    await create_user(world, "ann", phone(), phone(), phone(), phone(enabled=False), sms(), email())
    assert (await world.push(**targeting)).status == "sent"
    assert await volume(world) == cost


@virtual
async def test_subscriptions_per_user_is_the_cost_of_a_stranger(world):
    await start(world, "subscribers: 1000, subscriptions_per_user: 7")
    await world.push("stranger")
    assert await volume(world) == 7


@virtual
async def test_reserve_leaves_room_for_journeys(world):
    await start(world, "subscribers: 1000, reserve: 3000")
    assert [(await everyone(world)).status for _ in range(7)] == ["sent"] * 6 + ["rejected"]


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S GMT%z", "%a %b %d %Y %H:%M:%S GMT%z (PDT)"],
)
@virtual
async def test_a_scheduled_send_counts_at_its_time_until_it_is_cancelled(world, spelling):
    await start(world)
    later = to_datetime(world.clock.now() + HOUR).astimezone(timezone(timedelta(hours=-7))).strftime(spelling)
    answers = [await everyone(world, send_after=later) for _ in range(10)]
    assert [answer.status for answer in answers] == ["sent"] * 9 + ["rejected"]
    assert (await everyone(world)).status == "sent"
    await call(world, "DELETE", f"/notifications/{answers[0].json['id']}?app_id={APP}")
    assert (await everyone(world, send_after=later)).status == "sent"
    await world.sleep(2 * HOUR)
    assert not is_disabled(world)


@virtual
async def test_without_subscribers_the_guard_is_off_and_says_so(world):
    await start(world, "timeout: 10s", subscribers=10**6)
    assert any("THE VOLUME GUARD IS OFF" in warning for warning in world.gateway.upstreams.config.warnings)
    assert {(await everyone(world, included_segments=["Few"])).status for _ in range(9)} == {"sent"}


def estimates(requests):
    return sum(request.path.endswith("count-unsaved") for request in requests)


def later(world):
    """A time for sends whose estimates must stay as they were made."""
    return rfc3339(world.clock.now() + HOUR)


async def cost(world, answer):
    return sum(refund.entry.weight for refund in (await world.message(answer.id)).refunds)


@virtual
async def test_segments_and_filters_cost_what_onesignal_counts_and_are_asked_once(world):
    await start(world, f"subscribers: 1000, {KEYS}", segments={"Few": 30}, filter_share=0.25)
    requests = record_requests(world)
    world.onesignal.faults.update(latency=0.2)
    answers = await asyncio.gather(*(everyone(world, included_segments=["Few"]) for _ in range(20)))
    assert [await cost(world, answer) for answer in answers] == [30] * 20
    assert await cost(world, await world.push(filters=[{"field": "tag", "key": "a"}])) == 250
    assert estimates(requests) == 2

    world.onesignal.settings.update(segments={"Few": 60})
    await world.sleep(MINUTE)
    assert await cost(world, await everyone(world, included_segments=["Few"])) == 60


@virtual
async def test_a_segment_that_cannot_be_counted_soon_costs_the_whole_audience(world):
    await start(world, f"subscribers: 1000, {KEYS}", segments={"Few": 30})
    await world.sleep(SECOND)
    world.onesignal.faults.update(upcoming=["hang_before"])
    asked = world.clock.now()
    assert (
        await cost(world, await everyone(world, included_segments=["Few"], send_after=later(world))) == 1000
    )
    assert world.clock.now() - asked == audiences.PATIENCE
    await world.sleep(15 * SECOND)
    assert await cost(world, await everyone(world, included_segments=["Few"], send_after=later(world))) == 30


@pytest.mark.parametrize(("pushes", "latency"), [(30, 0.1), (30, 1.5), (140, 0.5)])
@virtual
async def test_a_burst_of_filtered_pushes_is_counted_in_turn_and_all_pass(world, pushes, latency):
    await start(world, f"subscribers: 1000, {KEYS}", filter_share=0.001)
    world.onesignal.faults.update(latency=latency)
    filters = [[{"field": "tag", "key": "id", "relation": "=", "value": str(n)}] for n in range(pushes)]
    answers = await asyncio.gather(*(world.push(filters=each) for each in filters))
    assert {answer.status for answer in answers} == {"sent"}
    assert await volume(world) == pushes


@virtual
async def test_only_so_many_segment_counts_are_kept(world, monkeypatch):
    monkeypatch.setattr(audiences, "MOST_CACHED", 2)
    await start(world, f"subscribers: 1000, {KEYS}")
    requests = record_requests(world)
    for name in "ABACA":
        await everyone(world, included_segments=[name])
    assert estimates(requests) == 4


@virtual
async def test_auto_follows_the_count_and_keeps_the_last_good_one_across_a_restart(world):
    await start(world, f"subscribers: auto, {KEYS}")
    await world.sleep(SECOND)
    assert world.gateway.audiences.subscribers("push") == 1000
    world.onesignal.settings.update(subscribers=400)
    await world.sleep(MINUTE + SECOND)
    assert world.gateway.audiences.subscribers("push") == 400

    world.onesignal.settings.update(api_key="rotated")
    await world.sleep(5 * MINUTE)
    await world.gateway.stop()
    old = world.gateway
    world.gateway = Gateway(old.upstreams.config, old.store, old.vault, world, world)
    world.gateway.start_syncing()
    await world.sleep(SECOND)
    assert world.gateway.audiences.subscribers("push") == 400


@virtual
async def test_until_auto_has_a_first_count_sends_are_refused_loudly(world):
    with capture_logs() as logs:
        await start(world, f"subscribers: auto, api_key: wrong, app_id: {APP}", api_key="test-key")
        refused = await everyone(world)
    assert (refused.code, refused.policy, delivered(world)) == (503, "push/subscribers", 0)
    assert any(line["event"].startswith("SENDS ARE REFUSED") for line in logs)
    await create_user(world, "ann")

    world.onesignal.settings.update(api_key=None)
    await world.sleep_until(refused.retry_at)
    assert (await everyone(world)).status == "sent"


@virtual
async def test_the_organization_key_reads_the_count_where_the_app_key_cannot(world):
    await start(world, f"subscribers: auto, {KEYS}, organization_key: org", api_key="org")
    await world.sleep(SECOND)
    assert world.gateway.audiences.subscribers("push") == 1000
