import asyncio
import json

import pytest

from gateway import keys
from gateway.clock import DAY, HOUR, MINUTE, SECOND, rfc3339
from gateway.providers.facts import Consent, Replied
from tests.support.calls import APP, AUTH
from tests.support.clocks import START
from tests.support.files import file
from tests.support.virtual import virtual

DAILY = "cap: {quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 48h}}"


def sent(world):
    """What was delivered: its text, and how long after the start."""
    return [(delivery.text, round(delivery.at * 1000) - START) for delivery in world.onesignal.deliveries]


async def status(world, answer):
    return (await world.message(answer.id)).status


def learn(world, *facts):
    return world.gateway.learning.learn(world.gateway.upstreams["push"], APP, facts)


def sms(world, *numbers, **options):
    return world.push(include_phone_numbers=list(numbers), target_channel="sms", **options)


@virtual
async def test_a_daily_campaign_that_comes_seconds_early_goes_seconds_later(world):
    await world.start(file(DAILY))
    await world.push("a", text="monday")
    await world.sleep(DAY - 4 * SECOND)
    early = await world.push("a", text="tuesday")
    assert (early.code, early.status, early.policy, early.retry_at) == (200, "deferred", "cap", START + DAY)
    await world.sleep(MINUTE)
    assert sent(world) == [("monday", 0), ("tuesday", DAY)]


@virtual
async def test_messages_leave_in_order_and_what_cannot_fit_ends_undeliverable(world):
    await world.start(file(DAILY))
    answers = []
    for n in range(4):
        answers.append(await world.push("a", text=str(n)))
        await world.sleep(SECOND)
    await world.sleep(2 * DAY - 2 * SECOND)
    assert await status(world, answers[3]) == "deferred"
    await world.sleep(2 * SECOND)
    assert sent(world) == [("0", 0), ("1", DAY), ("2", 2 * DAY)]
    assert await status(world, answers[3]) == "undeliverable"


@virtual
async def test_a_manual_retry_observes_the_limit_and_counts_or_ignores_it_and_does_not(world):
    await world.start(file("cap: {quota: {max: 1, window: 24h}, per: person, on_limit: drop}"))
    _, second, third = [await world.push("a", text=str(n)) for n in range(3)]
    assert (second.code, second.status) == (200, "undeliverable")
    await world.operator.retry(second.id, ignore_limits=False)
    await world.sleep(HOUR)
    assert await status(world, second) == "undeliverable"
    await world.operator.retry(third.id, ignore_limits=True)
    await world.sleep(23 * HOUR)
    await world.operator.retry(second.id, ignore_limits=False)
    await world.sleep(HOUR)
    assert sent(world) == [("0", 0), ("2", HOUR), ("1", DAY)]
    assert (await world.push("a")).status == "undeliverable"


@virtual
async def test_ignoring_limits_ignores_neither_opt_outs_nor_the_providers_plan(world):
    await world.start(
        file("cap: {quota: {max: 0, window: 1h}, on_limit: drop}", upstream="plan: free, subscribers: 1")
    )
    await world.reload(
        file("cap: {quota: {max: 0, window: 1h}, on_limit: drop}", upstream="plan: free, subscribers: 9")
    )
    too_many, opted_out = await world.push(*"abcde"), await sms(world, "+14155550123")
    await world.reload(file(upstream="plan: free, subscribers: 1"))
    await learn(world, Consent("+14155550123", opted_out=True))
    for answer in (too_many, opted_out):
        await world.operator.retry(answer.id, ignore_limits=True)
    await world.sleep(HOUR)
    assert [(await world.message(answer.id)).policy for answer in (too_many, opted_out)] == [
        "push/volume",
        "opt-out",
    ]
    assert not sent(world)


@virtual
async def test_a_campaign_has_its_own_window_or_none_on_the_same_count(world):
    overrides = (
        "[{match: {campaign: flash}, on_limit: {defer: 2h}}, {match: {campaign: news}, on_limit: drop}]"
    )
    await world.start(file(DAILY[:-1] + f", overrides: {overrides}}}"))
    await world.push("a", text="first", headers={"Sendgate-Campaign": "news"})
    flash, news, other = [
        await world.push("a", text=c, headers={"Sendgate-Campaign": c}) for c in ("flash", "news", "x")
    ]
    assert [answer.status for answer in (flash, news, other)] == ["deferred", "undeliverable", "deferred"]
    await world.sleep(2 * HOUR + 1)
    assert await status(world, flash) == "undeliverable"
    await world.sleep(DAY)
    assert sent(world) == [("first", 0), ("x", DAY)]


@virtual
async def test_fresh_traffic_does_not_starve_the_outbox(world):
    await world.start(
        file(
            "all: {quota: {max: 2, window: 1m, count: requests},"
            " overrides: [{match: {class: bulk}, on_limit: {defer: 1h}}]}"
        )
    )
    for n in range(6):
        await world.push(f"user-{n}", text=str(n), headers={"Sendgate-Class": "bulk"})
    refused = await world.push("fresh")
    while world.clock.now() < START + 2 * MINUTE + SECOND:
        assert (await world.push("fresh")).status == "rejected"
        await world.sleep(500)
    assert sent(world) == [(str(n), n // 2 * MINUTE) for n in range(6)]
    await world.sleep_until(refused.retry_at)
    assert (await world.push("fresh")).status == "sent"


@virtual
async def test_nor_does_traffic_that_fills_a_limit_which_only_rejects(world):
    await world.start(file(DAILY.replace("24h", "1m"), "all: {rate: {max: 1, window: 10s}}"))
    await world.push("a", text="first")
    await world.sleep(10 * SECOND)
    deferred = await world.push("a", text="deferred")
    for n in range(700):
        await world.push(f"user-{n}", text="fresh")
        await world.sleep(100)
    assert await status(world, deferred) == "sent"


@virtual
async def test_a_backlog_is_paced_and_each_slot_wakes_one_message(world):
    judged = []
    await world.start(
        file(
            "all: {quota: {max: 200, window: 1h, count: requests}, on_limit: {defer: 1d}}",
            upstream="plan: free",
        )
    )
    await asyncio.gather(*(world.push(f"user-{n}", text=str(n)) for n in range(1000)))
    judge = world.gateway.judge.judge
    world.gateway.judge.judge = lambda *case: judged.append(case) or judge(*case)
    await world.sleep(5 * HOUR)
    assert [text for text, _ in sent(world)] == [str(n) for n in range(1000)]
    assert world.onesignal.counters["limited"] == 0
    assert len(judged) < 2 * 800


@virtual
async def test_one_recipients_messages_arrive_in_order_however_slow_the_first(world):
    await world.start(
        file("quiet: {quiet_hours: {from: '00:00', to: '09:00', zone: UTC}, on_limit: {defer: 1d}}")
    )
    for n in range(5):
        await world.push("a", text=str(n))
    world.onesignal.faults.update(jitter=1, upcoming=["error_before"])
    await world.sleep(HOUR + 1)
    await world.push("a", text="5")
    await world.sleep(HOUR)
    assert [text for text, _ in sent(world)] == list("012345")


@virtual
async def test_a_message_held_by_one_policy_does_not_block_others_behind_another(world):
    shared = "all: {quota: {max: 1, window: 1m, count: requests}, on_limit: {defer: 2d}}"
    await world.start(file(DAILY, shared))
    for user in "aab":
        await world.push(user, text=user)
    await world.sleep(2 * DAY)
    assert sent(world) == [("a", 0), ("b", MINUTE), ("a", DAY)]


@pytest.mark.parametrize(
    ("edited", "end"),
    [
        (DAILY.replace("max: 1", "max: 9"), "sent"),
        ("other: {deny: x, enabled: false}", "sent"),
        ("cap: {deny: x}", "undeliverable"),
        (DAILY.replace("48h", "1m"), "undeliverable"),
    ],
)
@virtual
async def test_a_policy_edit_reaches_the_outbox(world, edited, end):
    await world.start(file(DAILY))
    _, *deferred = [await world.push("a", text=str(n)) for n in range(4)]
    await world.sleep(HOUR)
    world.onesignal.faults.update(jitter=1)
    await world.reload(file(edited))
    await world.sleep(MINUTE)
    assert [await status(world, answer) for answer in deferred] == [end] * 3
    assert [text for text, _ in sent(world)] == list("0123" if end == "sent" else "0")


@virtual
async def test_a_message_whose_upstream_is_gone_waits_out_its_time_in_case_it_comes_back(world):
    await world.start(file(DAILY))
    _, lucky = [await world.push("a") for _ in range(2)]
    await world.reload(file(DAILY).replace("push:", "renamed:"))
    await world.sleep(30 * HOUR)
    await world.reload(file(DAILY))
    await world.sleep(SECOND)
    unlucky = await world.push("a")
    await world.reload(file(DAILY).replace("push:", "renamed:"))
    await world.sleep(3 * DAY)
    assert [await status(world, answer) for answer in (lucky, unlucky)] == ["sent", "undeliverable"]
    assert (await world.message(unlucky.id)).reason == "its upstream is no longer in the policy file"


@virtual
async def test_a_scheduled_messages_window_runs_from_its_own_time(world):
    await world.start(file(DAILY))
    for text in "12":
        await world.push("a", text=text, send_after=rfc3339(START + 5 * DAY))
    await world.sleep(9 * DAY)
    assert sent(world) == [("1", 5 * DAY), ("2", 6 * DAY)]


@pytest.mark.parametrize("unsubscribed_at", [0, 23 * HOUR])
@virtual
async def test_a_part_that_reaches_nobody_does_not_take_the_other_parts_with_it(world, unsubscribed_at):
    await world.start(file(DAILY))
    await world.push("b")
    await world.sleep(HOUR)
    await world.push("c")
    settings = world.onesignal.settings
    settings.subscriptions_per_stranger = 1 if unsubscribed_at else 0
    await world.push(*"abc")
    settings.subscriptions_per_stranger = 0 if unsubscribed_at else 1
    await world.sleep(23 * HOUR + MINUTE)
    settings.subscriptions_per_stranger = 1
    await world.sleep(DAY)
    assert "failed" in [message.status for message in world.ends]
    assert sent(world)[-1] == ("Hello", DAY + HOUR)


@virtual
async def test_neither_invitations_nor_an_archive_copy_make_one_person_of_several(world):
    await world.start(
        file(DAILY.replace("cap: {", "cap: {match: {campaign: promo}, ")).replace("onesignal,", "customerio,")
    )

    def email(customer, to, campaign):
        body = {
            "identifiers": {"id": customer},
            "to": to,
            "bcc": "archive@example.com",
            "transactional_message_id": campaign,
        }
        return world.request(
            "push", "POST", "/v1/send/email", {"Authorization": "Bearer k"}, json.dumps(body).encode()
        )

    for name in ("al", "bo", "cy"):
        await email("al", f"{name}@example.com", "invite")
    promos = [await email(name, f"{name}@example.com", "promo") for name in ("al", "bo", "cy", "al")]
    assert [answer.status for answer in promos] == ["sent", "sent", "sent", "deferred"]


@virtual
async def test_an_opt_out_reaches_the_outbox(world):
    await world.start(file(DAILY))
    _, deferred = [await sms(world, "+14155550123") for _ in range(2)]
    await learn(world, Consent("+14155550123", opted_out=True))
    await world.sleep(2 * DAY)
    assert (await status(world, deferred), len(sent(world))) == ("undeliverable", 1)


@pytest.mark.parametrize(("setting", "end"), [("true", "cancelled"), ("false", "sent")])
@virtual
async def test_a_reply_cancels_what_such_a_policy_deferred(world, setting, end):
    await world.start(file(DAILY[:-1] + f", cancel_on_reply: {setting}}}"))
    await learn(world, Replied("+14155550124"))
    await world.sleep(SECOND)
    _, _, answered, silent = [await sms(world, number) for number in ["+14155550123", "+14155550124"] * 2]
    await world.sleep(HOUR)
    await learn(world, Replied("+14155550123"))
    await world.sleep(2 * DAY)
    assert (await status(world, answered), await status(world, silent)) == (end, "sent")


@virtual
async def test_a_refund_lets_the_next_message_go_at_once(world):
    await world.start(file(DAILY))
    world.onesignal.faults.update(latency=1)
    failing = asyncio.create_task(world.push("a", headers={"Authorization": ""}))
    await world.sleep(10)
    assert (await world.push("a", text="next")).status == "deferred"
    await failing
    await world.sleep(MINUTE)
    assert sent(world) == [("next", SECOND)]


@virtual
async def test_those_under_their_cap_go_now_and_the_rest_as_their_own_message(world):
    await world.start(file(DAILY))
    await world.push("a")
    await world.sleep(HOUR)
    await world.push("b")
    answer = await world.push(*"abc", idempotency_key="0b9d3a54-51a5-4a5b-9c65-6a1f0d7c2e11")
    assert (answer.status, answer.headers["Sendgate-Trimmed"]) == ("sent", "2")
    await world.sleep(2 * DAY)
    deliveries = list(world.onesignal.deliveries)[2:]
    assert [(d.body["include_aliases"]["external_id"], round(d.at * 1000) - START) for d in deliveries] == [
        (["c"], HOUR),
        (["a"], DAY),
        (["b"], DAY + HOUR),
    ]
    assert len({delivery.key for delivery in deliveries}) == 3


@virtual
async def test_recipients_trimmed_by_a_rejecting_cap_are_recorded(world):
    await world.start(
        file("cap: {quota: {max: 1, window: 1h}, per: person}", "volume: {quota: {max: 4, window: 1h}}")
    )
    await world.push("a")
    answer = await world.push("a", "b")
    (child,) = [await world.message(child) for child in (await world.message(answer.id)).children]
    assert (answer.status, child.status, child.recipients, child.policy) == (
        "sent",
        "undeliverable",
        ["external_id:a"],
        "cap",
    )


@pytest.mark.parametrize(("policy", "users"), [("", "a"), (", partial: whole", "ab")])
@virtual
async def test_nothing_is_forwarded_for_nobody_or_in_part_where_only_the_whole_will_do(world, policy, users):
    await world.start(file(f"cap: {{quota: {{max: 1, window: 1h}}, per: person{policy}}}"))
    await world.push("a")
    assert ((await world.push(*users)).code, len(world.onesignal.requests)) == (429, 1)
    assert (await world.push("b")).status == "sent"


@virtual
async def test_a_send_that_fails_takes_its_trimmed_part_with_it(world):
    await world.start(file(DAILY))
    await world.push("a")
    assert (await world.push("a", "b", headers={"Authorization": ""})).status == "failed"
    await world.sleep(2 * DAY)
    assert [message.status for message in world.ends] == ["sent", "deferred", "failed"]
    assert (await world.message(world.ends[1].id)).status == "cancelled"


@virtual
async def test_a_group_chat_is_never_trimmed_and_one_cap_spans_providers(world):
    await world.start(file(DAILY).replace("upstreams:", "upstreams:\n  imessage: {provider: sendblue}"))
    await sms(world, "+14155550123")
    body = {"numbers": ["(415) 555-0123", "+14155550124"], "from_number": "+15555550100", "content": "hi"}
    headers = {"sb-api-key-id": "a", "sb-api-secret-key": "b"}
    answer = await world.request(
        "imessage", "POST", "/api/send-group-message", headers, json.dumps(body).encode()
    )
    await world.sleep(2 * DAY)
    (delivery,) = world.sendblue.deliveries
    assert (answer.status, delivery.at * 1000, len(delivery.recipients)) == ("deferred", START + DAY, 2)


@pytest.mark.parametrize(
    ("number", "hours"),
    [("+12125550123", 5), ("+14155550123", 8), ("+12085550123", 8), ("+442079460123", 0)],
    ids=["New York", "Los Angeles", "Idaho, in two zones", "London"],
)
@virtual
async def test_quiet_hours_are_the_recipients_own(world, number, hours):
    await world.start(
        file("night: {quiet_hours: {from: '21:00', to: '08:00', zone: recipient}, on_limit: {defer: 1d}}")
    )
    await sms(world, number)  # at 08:00 UTC, in January
    await world.sleep(DAY)
    assert sent(world) == [("Hello", hours * HOUR)]


@virtual
async def test_a_deferred_id_works_in_the_providers_own_calls_before_and_after(world):
    await world.start(file(DAILY))
    _, kept, unwanted = [await world.push("a", text=str(n)) for n in range(3)]

    def call(method, answer, headers=AUTH):
        return world.request("push", method, f"/notifications/{answer.json['id']}?app_id={APP}", headers)

    assert (await call("GET", kept)).json["id"] == kept.json["id"]
    world.onesignal.settings.api_key = "test-key"
    assert (await call("DELETE", kept, {"Authorization": "Key another"})).code == 403
    assert (await call("DELETE", unwanted)).json == {"success": True}
    assert (await call("GET", unwanted)).json["canceled"] is True
    await world.sleep(3 * DAY)
    assert [text for text, _ in sent(world)] == ["0", "1"]
    assert (await call("GET", kept)).json["contents"] == {"en": "1"}


@virtual
async def test_a_repeat_of_a_deferred_message_is_not_deferred_again(world):
    await world.start(file(DAILY))
    await world.push("a")
    first, second = [await world.push("a", key="k") for _ in range(2)]
    await world.sleep(3 * DAY)
    assert (second.status, second.body, len(sent(world))) == ("replayed", first.body, 2)


@virtual
async def test_while_paused_sends_are_rejected_and_the_outbox_waits(world):
    await world.start(file(DAILY))
    for user in "aabb":
        await world.push(user, text=user)
    await world.operator.set_paused("push", True)
    assert (await world.push("c")).policy == "push/paused"
    assert (await world.push("a")).status == "rejected"
    await world.sleep(30 * HOUR)
    await world.operator.set_paused("push", False)
    await world.sleep(MINUTE)
    assert sent(world)[2:] == [("a", 30 * HOUR), ("b", 30 * HOUR)]


@virtual
async def test_a_full_outbox_never_acknowledges(world):
    await world.start(file(DAILY, top="outbox: {size: 2}"))
    answers = [await world.push("a") for _ in range(4)]
    assert [(answer.code, answer.status) for answer in answers[2:]] == [(200, "deferred"), (503, "rejected")]
    assert (await world.push("a", "b")).code == 503
    world.onesignal.faults.script("unavailable", times=3)
    assert (await world.push("c")).status == "failed"
    await world.operator.cancel(answers[1].id)
    assert (await world.push("a")).status == "deferred"


@virtual
async def test_a_request_is_erased_once_sent_and_everything_expires(world):
    await world.start(file(DAILY, top="outbox: {retention: 1d}"))
    _, deferred = [await world.push("a") for _ in range(2)]
    assert await world.gateway.store.get(keys.request(deferred.id))
    await world.sleep(DAY + SECOND)
    assert await world.gateway.store.get(keys.request(deferred.id)) is None
    await world.sleep(DAY)
    await world.gateway.store.sweep()
    db = world.gateway.store._db
    assert db.execute("SELECT key FROM entries").fetchall() == []
    assert {key for (key,) in db.execute("SELECT key FROM members")} <= {"upstreams", "scopes", "counts:cap"}
    assert {key for (key,) in db.execute("SELECT key FROM records")} == {
        keys.POLICY_DIGEST,
        keys.POLICY_WINDOWS,
    }
