"""Rates, quotas and denials."""

import asyncio
from collections import Counter

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND, rfc3339
from tests.support.calls import APP, AUTH
from tests.support.clocks import START
from tests.support.files import file
from tests.support.virtual import virtual


async def statuses(world, *users, **options):
    return [(await world.push(user, **options)).status for user in users]


@virtual
async def test_a_refusal_names_its_policy_and_the_moment_a_retry_passes(world):
    await world.start(file("cap: {quota: {max: 2, window: 1h, count: requests}}"))
    await world.push("a")
    await world.sleep(10 * MINUTE)
    await world.push("b")
    refused = await world.push("c")
    assert (refused.code, refused.status, refused.policy) == (429, "rejected", "cap")
    assert (refused.retry_at, refused.headers["Retry-After"]) == (START + HOUR, "3000")
    assert (refused.headers["RateLimit-Policy"], refused.headers["RateLimit"]) == (
        '"cap";q=2;w=3600',
        '"cap";r=0;t=3000',
    )
    assert "policy cap" in refused.json["errors"][0]
    await world.sleep_until(refused.retry_at - 1)
    assert (await world.push("c")).headers["Retry-After"] == "1"
    await world.sleep(1)
    assert await statuses(world, "c", "d") == ["sent", "rejected"]


@virtual
async def test_of_two_refusals_the_one_that_lasts_longer_is_named(world):
    await world.start(file("short: {rate: {max: 1, window: 1m}}", "long: {rate: {max: 1, window: 1h}}"))
    await world.push("a")
    assert (await world.push("a")).policy == "long"


@virtual
async def test_one_blocked_person_does_not_drain_the_shared_quota(world):
    await world.start(
        file(
            "all: {quota: {max: 3, window: 1h, count: requests}}",
            "each: {quota: {max: 1, window: 1h}, per: person}",
        )
    )
    assert await statuses(world, *"aaaabcd") == ["sent", *["rejected"] * 3, "sent", "sent", "rejected"]


@virtual
async def test_each_limit_has_its_own_cost_and_an_oversized_send_changes_nothing(world):
    await world.start(file("volume: {quota: {max: 6, window: 1h}}", "calls: {rate: {max: 2, window: 1h}}"))
    too_big = await world.push(*"abcd")  # two subscriptions each
    assert (too_big.policy, "Retry-After" in too_big.headers) == ("volume", False)
    assert (await world.push(*"abc")).headers["RateLimit"] == '"volume";r=0;t=3600, "calls";r=1;t=3600'


@virtual
async def test_what_was_certainly_not_sent_is_refunded_to_quotas_but_not_to_rates(world):
    await world.start(file("cap: {quota: {max: 2, window: 1h}}", "calls: {rate: {max: 3, window: 1h}}"))
    assert (await world.push("a", headers={"Authorization": ""})).status == "failed"
    world.onesignal.settings.subscriptions_per_stranger = 0
    nobody = await world.push("a")
    assert (nobody.code, nobody.json["id"], nobody.status) == (200, "", "failed")
    world.onesignal.settings.subscriptions_per_stranger = 1
    assert (await world.push("a")).headers["RateLimit"] == '"cap";r=0;t=3600, "calls";r=0;t=3600'


@virtual
async def test_retries_count_against_a_rate_and_not_against_a_quota(world):
    await world.start(file("cap: {quota: {max: 4, window: 1h}}", "calls: {rate: {max: 9, window: 1h}}"))
    world.onesignal.faults.script("error_after", times=2)
    answer = await world.push("a")
    assert (answer.status, answer.attempts) == ("sent", 3)
    assert [state.partition(";t=")[0] for state in answer.headers["RateLimit"].split(", ")][
        1
    ] == '"calls";r=6'
    assert await statuses(world, "b", "c") == ["sent", "rejected"]


@virtual
async def test_a_quota_counts_from_the_attempt_that_was_sent(world):
    await world.start(file("cap: {quota: {max: 2, window: 15m}}", upstream="retry: {backoff: {fixed: 10m}}"))
    world.onesignal.faults.script("unavailable")
    await world.push("a")
    await world.sleep(16 * MINUTE)
    assert (await world.push("b")).retry_at == START + 25 * MINUTE


@virtual
async def test_an_unknown_outcome_keeps_its_charge(world):
    await world.start(file("cap: {quota: {max: 2, window: 1h}}", upstream="retry: {attempts: 1}"))
    world.onesignal.faults.script("drop_before")
    assert await statuses(world, "a", "b") == ["unknown", "rejected"]


@virtual
async def test_a_missing_value_shares_one_count(world):
    await world.start(
        file(
            "tenants: {rate: {max: 1, window: 1h}, per: tenant}",
            upstream="fields: {tenant: 'headers.\"X-Tenant\"'}",
        )
    )
    tenants = [{"x-tenant": "a"}, {"X-Tenant": "b"}, {"X-Tenant": "a"}, {}, {}]
    assert [(await world.push("u", headers=h)).code for h in tenants] == [200, 200, 429, 200, 429]


@virtual
async def test_a_match_takes_lists_and_negations_and_headers_come_before_fields(world):
    await world.start(
        file(
            "promos: {deny: no promotions, match: {class: [promo, ads], campaign: {not: launch}}}",
            upstream="fields: {campaign: body.name}",
        )
    )
    promo = {"Sendgate-Class": "Promo"}
    denied = await world.push("a", headers=promo, name="sale")
    assert (denied.code, denied.policy, "Retry-After" in denied.headers) == (403, "promos", False)
    assert (await world.push("a", headers=promo, name="launch")).status == "sent"
    assert (await world.push("a", headers=promo | {"Sendgate-Campaign": "x"}, name="launch")).code == 403
    assert (await world.push("a", name="sale")).status == "sent"
    assert not any("Sendgate-Class" in request.headers for request in world.onesignal.requests)


@virtual
async def test_an_allowlist_does_not_let_a_segment_through(world):
    await world.start(file("staging: {deny: testers only, match: {recipient: {not: ['external_id:qa']}}}"))
    assert await statuses(world, "qa", "customer") == ["sent", "rejected"]
    assert (await world.push(included_segments=["All"])).code == 403


@virtual
async def test_without_an_operation_a_policy_is_about_sends_only(world):
    await world.start(file("stop: {deny: nothing goes}"))
    assert (await world.request("push", "GET", f"/notifications?app_id={APP}", AUTH)).code == 200


@virtual
async def test_shadow_counts_and_reports_but_never_acts_and_disabled_does_neither(world):
    decisions = Counter()
    world.decided = lambda decided: decisions.update(decided.items())
    await world.start(
        file("trial: {rate: {max: 1, window: 1h}, shadow: true}", "unused: {deny: x, enabled: false}")
    )
    assert await statuses(world, *"abc") == ["sent"] * 3
    assert decisions == {("trial", "allowed"): 1, ("trial", "shadow"): 2}
    await world.reload(file("trial: {rate: {max: 4, window: 1h}}"))
    assert await statuses(world, *"de") == ["sent", "rejected"]


@virtual
async def test_a_longer_window_keeps_what_was_still_stored(world):
    await world.start(file("cap: {quota: {max: 1, window: 1h}, per: person}"))
    await world.push("a")
    await world.reload(file("cap: {quota: {max: 1, window: 1d}, per: person}"))
    await world.sleep(5 * HOUR)
    await world.gateway.store.sweep()
    assert (await world.push("a")).retry_at == START + DAY


@virtual
async def test_a_scheduled_send_counts_at_its_time_and_a_cancel_refunds_it(world):
    await world.start(file("cap: {quota: {max: 2, window: 15m}}"))
    tomorrow = {"send_after": rfc3339(START + DAY)}
    scheduled = await world.push("a", **tomorrow)
    assert await statuses(world, "now") + await statuses(world, "b", **tomorrow) == ["sent", "rejected"]
    await world.request("push", "DELETE", f"/notifications/{scheduled.json['id']}?app_id={APP}", AUTH)
    assert await statuses(world, "b", **tomorrow) == ["sent"]
    assert (await world.message(scheduled.id)).status == "cancelled"


@pytest.mark.parametrize("latency", [0, 0.3])
@virtual
async def test_pacing_survives_jitter_and_uses_nine_tenths_of_the_rate(world, latency):
    await world.start(file(upstream="plan: free"))
    world.onesignal.faults.update(jitter=0.05, latency=latency)
    answers = await asyncio.gather(*(world.push(f"user-{n}") for n in range(3001)))
    assert {answer.status for answer in answers} == {"sent"}
    assert world.onesignal.counters["limited"] == 0
    times = [delivery.at for delivery in world.onesignal.deliveries]
    assert 3000 / (times[-1] - times[0]) >= 0.9 * 150


@virtual
async def test_waiters_go_first_come_first_served_and_the_rest_are_refused_at_once(world):
    await world.start(file("pace: {rate: {max: 2, window: 1s}, on_limit: {wait: 3s}}"))

    async def arrive(n):
        await world.sleep(n)
        return await world.push(f"user-{n}", text=str(n)), world.clock.now()

    results = await asyncio.gather(*(arrive(n) for n in range(9)))
    assert [delivery.text for delivery in world.onesignal.deliveries] == list("012345")
    assert [(answer.status, at - START) for answer, at in results[6:]] == [("rejected", n) for n in (6, 7, 8)]
    await world.sleep_until(results[-1][0].retry_at)
    now = world.clock.now()
    assert ((await world.push("again")).status, world.clock.now()) == ("sent", now)


@virtual
async def test_one_users_wait_does_not_hold_up_another(world):
    await world.start(file("pace: {rate: {max: 1, window: 1s}, per: recipient, on_limit: {wait: 9s}}"))
    await asyncio.gather(*(world.push(user, text=user) for user in "aaab"))
    assert [delivery.text for delivery in world.onesignal.deliveries] == list("abaa")


@virtual
async def test_a_caller_who_hangs_up_while_waiting_costs_nothing(world):
    await world.start(file("pace: {rate: {max: 1, window: 1s}, on_limit: {wait: 9s}}"))
    sends = [asyncio.create_task(world.push(user, text=user)) for user in "abc"]
    await world.sleep(500)
    sends[1].cancel()
    await sends[2]
    assert [delivery.text for delivery in world.onesignal.deliveries] == list("ac")
    assert world.clock.now() < START + 2 * SECOND
    assert not world.gateway.room.queues


@virtual
async def test_a_reload_reaches_those_who_are_waiting(world):
    await world.start(file("pace: {rate: {max: 1, window: 10s}, on_limit: {wait: 1m}}"))
    sends = asyncio.gather(*(world.push(user) for user in "abcd"))
    await world.sleep(SECOND)
    await world.reload(file("pace: {rate: {max: 4, window: 10s}, on_limit: {wait: 1m}}"))
    assert ([answer.status for answer in await sends], world.clock.now()) == (["sent"] * 4, START + SECOND)


@virtual
async def test_creating_and_cancelling_share_a_rate_and_other_apps_have_their_own(world):
    await world.start(file(upstream="plan: free, policies: {requests: {rate: {max: 2}, on_limit: reject}}"))
    first = await world.push("a")
    await world.request("push", "DELETE", f"/notifications/{first.json['id']}?app_id={APP.upper()}", AUTH)
    assert (await world.push("a")).policy == "push/requests"
    assert (await world.push("a", app_id=APP[:-1] + "f")).status == "sent"


@virtual
async def test_identical_views_share_a_call_and_a_client_paging_is_paced(world):
    await world.start(file(upstream="plan: free"))

    def page(offset, headers=AUTH):
        return world.request("push", "GET", f"/notifications?app_id={APP}&offset={offset}", headers)

    await asyncio.gather(*(page(0) for _ in range(20)), page(0, {"Authorization": "Key another"}))
    assert len(world.onesignal.requests) == 2
    assert [(await page(offset)).code for offset in range(100)] == [200] * 100
    assert world.onesignal.counters["limited"] == 0
