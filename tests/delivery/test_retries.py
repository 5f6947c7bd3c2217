import asyncio
import itertools
from email.utils import formatdate

import pytest

from gateway.clock import HOUR, MINUTE, SECOND
from gateway.providers.base import retry_after
from gateway.wire import Headers, Response
from tests.support.calls import APP, AUTH
from tests.support.clocks import START
from tests.support.files import file
from tests.support.virtual import virtual


def gaps(standin):
    return [round(b.at - a.at, 3) for a, b in itertools.pairwise(standin.requests)]


@pytest.mark.parametrize(
    "fault",
    ["error_before", "error_after", "html_after", "drop_before", "drop_after", "hang_after", "throttle"],
)
@virtual
async def test_a_passing_fault_is_retried_under_the_same_key(world, fault):
    await world.start(file(upstream="timeout: 1s"))
    world.onesignal.faults.script(fault)
    answer = await world.push("a")
    assert (answer.status, answer.attempts, len(world.onesignal.deliveries)) == ("sent", 2, 1)
    assert len({request.body for request in world.onesignal.requests}) == 1


@pytest.mark.parametrize("mistake", [{"headers": {"Authorization": ""}}, {"included_segments": ["All"]}])
@virtual
async def test_the_callers_mistake_is_never_retried(world, mistake):
    await world.start(file())
    answer = await world.push("a", **mistake)
    assert (answer.status, answer.attempts) == ("failed", 1)
    assert answer.code in (400, 401, 403)
    assert answer.body == world.onesignal.requests[0].response.body


@virtual
async def test_three_attempts_a_hundred_seconds_apart(world):
    await world.start(file(upstream="retry: {attempts: 3, backoff: {fixed: 100s}}"))
    world.onesignal.faults.script("error_before", times=9)
    answer = await world.push("a")
    assert (answer.code, answer.status, world.clock.now()) == (200, "deferred", START)
    await world.sleep(HOUR)
    assert gaps(world.onesignal) == [100, 100]
    assert (await world.message(answer.id)).status == "unknown"


@virtual
async def test_by_default_two_seconds_double_to_sixty_for_ten_attempts_within_fifteen_minutes(world):
    await world.start(file())
    world.onesignal.faults.script("error_after", times=9)
    answer = await world.push("a")
    assert answer.status == "deferred"
    assert world.clock.now() <= START + 8 * SECOND
    await world.sleep(15 * MINUTE)
    for gap, least in zip(gaps(world.onesignal), [2, 4, 8, 16, 32, 60, 60, 60, 60], strict=True):
        assert least <= gap <= min(60, least * 1.25)
    message = await world.message(answer.id)
    assert (message.status, message.attempts, len(world.onesignal.deliveries)) == ("sent", 10, 1)


@virtual
async def test_retry_after_is_a_floor(world):
    await world.start(file())
    world.onesignal.faults.update(retry_after=7, upcoming=["throttle"])
    await world.push("a")
    assert gaps(world.onesignal) == [7]


@pytest.mark.parametrize(
    ("value", "span"),
    [
        ("7", 7000),
        ("1.5", 1500),
        (formatdate(START / 1000 + 30, usegmt=True), 30_000),
        ("-3", 0),
        ("soon", 0),
        ("nan", 0),
    ],
)
def test_retry_after_is_seconds_or_a_date(value, span):
    assert retry_after(Response(429, Headers({"Retry-After": value})), START) == span


@virtual
async def test_a_retry_that_could_only_come_too_late_is_not_promised(world):
    await world.start(file())
    world.onesignal.faults.update(retry_after=3600, upcoming=["throttle"])
    answer = await world.push("a")
    assert (answer.code, answer.status, answer.headers["Retry-After"]) == (429, "failed", "3600")
    refused = await world.push("b")
    assert (refused.policy, refused.retry_at) == ("push/provider-backoff", START + HOUR)


@virtual
async def test_a_429_holds_back_the_same_limit_and_no_other(world):
    await world.start(file(upstream="retry: {attempts: 1}"))
    world.onesignal.faults.update(retry_after=5, upcoming=["throttle"])

    async def finishes_at(call):
        await call
        return world.clock.now() - START

    def update(user):
        path = f"/apps/{APP}/users/by/external_id/{user}"
        return world.request("push", "PATCH", path, AUTH, b'{"properties": {"language": "en"}}')

    await world.push("a")
    world.onesignal.faults.script("throttle")
    await update("ann")
    others = (
        world.push("b"),
        world.push("b", app_id=APP[:-1] + "f"),
        world.request("push", "GET", f"/notifications?app_id={APP}", AUTH),
        update("ann"),
        update("bob"),
    )
    assert await asyncio.gather(*map(finishes_at, others)) == [5000, 0, 0, 5000, 0]


@virtual
async def test_an_increment_is_not_repeated_on_a_guess(world):
    await world.start(file(upstream="retry: {unknown: resend}"))
    world.onesignal.faults.script("drop_after")
    path = f"/apps/{APP}/users/by/external_id/ann"
    answer = await world.request("push", "PATCH", path, AUTH, b'{"deltas": {"session_count": 1}}')
    assert (answer.code, answer.status, answer.attempts) == (502, "unknown", 1)


@virtual
async def test_a_send_that_never_left_is_failed_and_costs_nothing(world):
    await world.start(file("calls: {rate: {max: 1, window: 1h}}", upstream="retry: {attempts: 2}"))
    world.refuses_connections = True
    answer = await world.push("a")
    assert (answer.code, answer.status, answer.attempts) == (502, "failed", 2)
    world.refuses_connections = False
    assert (await world.push("a")).status == "sent"


@virtual
async def test_doubt_outlives_a_later_refusal(world):
    await world.start(file(upstream="retry: {attempts: 2}"))
    world.onesignal.faults.script("drop_after", "throttle")
    assert (await world.push("a")).status == "unknown"


@virtual
async def test_the_budget_holds_retries_to_a_share_of_traffic(world):
    await world.start(file(upstream="breaker: {failures: 100000}"))
    world.onesignal.settings.plan = "unlimited"
    world.onesignal.faults.update(error_before=1)
    sends = []
    for n in range(1000):
        sends.append(asyncio.create_task(world.push(f"user-{n}")))
        await world.sleep(20)
    assert len(world.onesignal.requests) <= 1000 * 1.2 + 20 + 2 * 20 + 5
    world.onesignal.faults.clear()
    await world.sleep(5 * MINUTE)
    assert len(world.onesignal.deliveries) == 1000


@virtual
async def test_the_breaker_rests_a_failing_provider_and_closes_when_it_recovers(world):
    await world.start(file(upstream="retry: {attempts: 1}, breaker: {failures: 3, cooldown: 10s}"))
    world.onesignal.faults.update(error_before=1)
    answers = [await world.push(f"user-{n}") for n in range(5)]
    assert [answer.attempts for answer in answers] == [1, 1, 1, 0, 0]
    assert (answers[4].code, answers[4].policy, answers[4].retry_at) == (
        503,
        "push/breaker",
        START + 10 * SECOND,
    )
    await world.sleep(10 * SECOND)
    assert [(await world.push(user)).attempts for user in "xy"] == [1, 0]
    world.onesignal.faults.clear()
    await world.sleep(10 * SECOND)
    assert [(await world.push(user)).status for user in "bc"] == ["sent", "sent"]


@virtual
async def test_no_more_connections_are_used_than_allowed(world):
    await world.start(file(upstream="connections: 3"))
    world.onesignal.faults.update(latency=2)
    answers = await asyncio.gather(*(world.push(f"user-{n}") for n in range(9)))
    assert {answer.status for answer in answers} == {"sent"}
    assert [round(request.at - START / 1000) for request in world.onesignal.requests] == [0] * 3 + [2] * 3 + [
        4
    ] * 3
