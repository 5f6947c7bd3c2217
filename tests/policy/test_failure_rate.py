import asyncio
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.replay import command as replay
from gateway.clock import HOUR, MINUTE, SECOND
from gateway.config import ConfigError, parse
from gateway.config.describe import describe
from gateway.providers.base import Event
from gateway.providers.facts import Receipt
from tests.support import texting
from tests.support.api import call, get, post
from tests.support.rig import policy_file, until
from tests.support.texting import ANN, BOB, LINE, OTHER_LINE, contact, statuses, text
from tests.support.virtual import virtual

RULE = {"max": "20%", "of_last": 10, "pause": "30m"}


def policies(*, pool=None, webhook=True, **settings):
    sick = {"failure_rate": RULE, "per": "line"} | settings
    return texting.upstream(
        plan="", pool=pool, policies={"sick": sick}, **({} if webhook else {"webhook": None})
    )


async def start(world, **settings):
    await world.start(policies(**settings))
    world.sendblue.settings.plan = "unlimited"


async def tell(world, answers, state="undelivered", reason="other"):
    for answer in answers:
        receipt = Receipt(answer.json["message_handle"], state, reason if state == "undelivered" else None)
        await world.gateway.webhooks.record(
            world.gateway.upstreams["imessage"], Event("", receipts=[receipt])
        )


async def texts(world, count, line=LINE):
    return [await text(world, contact(100 + n), line) for n in range(count)]


async def close(world):
    await tell(world, await texts(world, 3))


def how_many_sent(answers):
    return sum(answer.status == "sent" for answer in answers)


@virtual
async def test_a_count_closes_past_max_and_no_other_does(world):
    await start(world)
    await tell(world, await texts(world, 2))
    await tell(world, await texts(world, 8), "delivered")
    await tell(world, await texts(world, 2))  # the first two have left the latest ten
    assert await statuses(world, ANN) == ["sent"]
    await tell(world, await texts(world, 1))
    refused = await text(world, ANN)
    assert (refused.code, refused.policy) == (429, "imessage/sick")
    assert refused.retry_at == world.clock.now() + 30 * MINUTE
    assert await statuses(world, ANN, line=OTHER_LINE) == ["sent"]
    await world.sleep_until(refused.retry_at - 1)
    assert await statuses(world, ANN) == ["rejected"]
    await world.sleep(1)
    assert await statuses(world, ANN) == ["sent"]


@virtual
async def test_a_message_counts_once_as_its_latest_receipt_and_an_opt_out_not_at_all(world):
    await start(world)
    await tell(world, await texts(world, 5), reason="opted_out")
    changed = await texts(world, 2)
    await tell(world, changed * 3)
    await tell(world, changed, "delivered")
    await tell(world, changed)
    await tell(world, await texts(world, 2))
    (last,) = await texts(world, 1)
    await tell(world, [last], "sent")
    assert await statuses(world, ANN) == ["sent"]
    await tell(world, [last])
    assert await statuses(world, ANN) == ["rejected"]


@pytest.mark.parametrize(("failures", "then"), [(1, "sent"), (2, "rejected")])
@virtual
async def test_five_trials_decide_and_older_receipts_have_no_say(world, failures, then):
    await start(world)
    older = await texts(world, 10)
    await close(world)
    await world.sleep(30 * MINUTE)
    trials = await texts(world, 8)
    assert how_many_sent(trials) == 5
    await tell(world, older[:5], "delivered")
    await tell(world, trials[:failures])
    await tell(world, trials[failures:5], "delivered")
    await tell(world, older[5:])
    assert await statuses(world, ANN) == [then]


@virtual
async def test_trials_whose_receipts_never_come_open_it_at_the_time_given(world):
    await start(world)
    await close(world)
    await world.sleep(30 * MINUTE)
    *_, refused = await texts(world, 6)
    assert refused.retry_at == world.clock.now() + 5 * MINUTE
    await world.sleep_until(refused.retry_at)
    assert how_many_sent(await texts(world, 20)) == 20


@virtual
async def test_a_trial_that_is_not_sent_gives_its_place_to_another(world):
    await start(world)
    await close(world)
    await world.sleep(30 * MINUTE)
    world.sendblue.opted_out.update(map(contact, range(5)))
    assert await statuses(world, *map(contact, range(5))) == ["failed"] * 5
    assert how_many_sent(await texts(world, 8)) == 5


@pytest.mark.parametrize("webhook", [True, False])
@virtual
async def test_where_no_receipt_comes_refusals_are_weighed_against_what_was_taken(world, webhook):
    await start(world, webhook=webhook)
    await tell(world, await texts(world, 1, OTHER_LINE), "delivered")  # which says nothing of this line
    for _ in range(5):
        assert (await text(world, ANN, content="")).status == "failed"
        assert how_many_sent(await texts(world, 9)) == 9
    for _ in range(3):
        await text(world, ANN, content="")
    assert await statuses(world, ANN) == ["rejected"]
    await world.sleep(30 * MINUTE)
    assert how_many_sent(await texts(world, 8)) == 8


@pytest.mark.parametrize("trouble", ["throttle", "unavailable", "credential", "connection"])
@virtual
async def test_limits_outages_and_credentials_are_no_failures(world, trouble):
    await world.start(
        texting.upstream(plan="", retry={"attempts": 1}, policies={"sick": {"failure_rate": RULE}})
    )
    if trouble == "credential":
        world.sendblue.settings.api_key = "another"
    elif trouble == "connection":
        world.refuses_connections = True
    else:
        world.sendblue.faults.update(**{trouble: 1})
    for n in range(5):
        assert await statuses(world, contact(n)) == ["failed"]
        await world.sleep(2 * MINUTE)


@virtual
async def test_deferred_messages_become_the_trials_and_leave_as_soon_as_those_succeed(world):
    await start(world, on_limit={"defer": "2h"})
    await close(world)
    deferred = await texts(world, 12)
    await world.sleep(30 * MINUTE + SECOND)
    assert len(world.sendblue.deliveries) == 3 + 5
    for delivery in world.sendblue.deliveries[3:7]:
        await texting.deliver(world, world.sendblue.status_webhook(delivery.id))
    await world.sleep(2 * SECOND)
    assert [(await world.message(each.id)).status for each in deferred] == ["sent"] * 12


@pytest.mark.parametrize(
    ("action", "status", "after"), [("drop", "undeliverable", 0), ({"wait": "9s"}, "sent", 5)]
)
@virtual
async def test_the_other_actions(world, action, status, after):
    await start(world, on_limit=action, failure_rate=RULE | {"pause": "5s"})
    await close(world)
    began = world.clock.now()
    assert (await statuses(world, ANN), (world.clock.now() - began) // SECOND) == ([status], after)


@virtual
async def test_a_pool_gives_a_closed_line_no_new_contact(world):
    await start(world, pool=[LINE, OTHER_LINE])
    await texting.reply(world, ANN, LINE)
    await close(world)
    assert await statuses(world, *map(contact, range(10, 16)), line="") == ["sent"] * 6
    assert {each.line for each in world.sendblue.deliveries[3:]} == {OTHER_LINE}
    assert await statuses(world, ANN, line="") == ["rejected"]


@virtual
async def test_a_failure_counts_for_the_line_that_the_provider_chose(world):
    await start(world)
    await tell(world, await texts(world, 3, line=""))
    assert await statuses(world, ANN, line=LINE) == ["rejected"]


@virtual
async def test_a_shorter_pause_applies_to_a_count_that_is_closed(world):
    await start(world)
    await close(world)
    await world.sleep(MINUTE)
    await world.reload(policies(failure_rate=RULE | {"pause": "1m"}))
    assert await statuses(world, ANN) == ["sent"]


async def serve_failing(rig, text, undelivered):
    await rig.start(text)
    url = f"{rig.url}/_sendgate/webhooks/imessage"
    rig.sandbox.sendblue.settings.update(
        plan="unlimited", webhook_url=url, status_webhooks=True, undelivered=undelivered
    )


async def send(rig, to, line=LINE, **fields):
    standin = rig.sandbox.sendblue
    body = texting.message(to, line, **fields)
    answer = await rig.request("POST", "/imessage/api/send-message", json=body, headers=texting.KEYS)
    await until(lambda: standin.counters["webhooks"] == len(standin.deliveries))
    return answer


@pytest.mark.parametrize(
    ("mode", "status", "result"), [("enforced", "rejected", "reject"), ("shadow", "sent", "shadow")]
)
async def test_an_operator_sees_a_closed_count(rig_on_each_store, mode, status, result):
    rig = rig_on_each_store
    await serve_failing(rig, policies(shadow=mode == "shadow"), {LINE: 10001})
    await send(rig, BOB, OTHER_LINE)
    assert [(await send(rig, ANN)).status for _ in range(4)] == ["sent"] * 3 + [status]
    (policy,) = (await get(rig, "/api/policies"))["policies"]
    closed, healthy = policy["failures"]
    assert (closed["per"], closed["state"]) == ({"line": LINE}, "closed")
    assert (healthy["state"], healthy["failures"], healthy["tolerated"]) == ("open", 0, 2)
    explained = await post(
        rig, "/api/explain", upstream="imessage", path="/api/send-message", body=texting.message(ANN)
    )
    assert [(each["result"], each["retry_at"]) for each in explained["policies"]] == [
        (result, closed["closed_until"])
    ]
    assert await rig.metric("sendgate_policy_closed_counts", policy="imessage/sick", mode=mode) == 1


async def test_erasure_forgets_a_persons_own_count(rig):
    await serve_failing(rig, policies(per=["line", "person"]), {ANN: 10001})
    *sent, refused = [await send(rig, ANN) for _ in range(4)]
    assert (refused.status, (await send(rig, BOB)).status) == ("rejected", "sent")
    await call(rig, "DELETE", f"/api/people/{ANN}")
    assert not (await rig.gateway.store.transact(lambda tx: rig.gateway.journal.load(tx, sent[0].id))).watches
    assert await rig.metric("sendgate_policy_closed_counts") == 0
    assert (await send(rig, ANN)).status == "sent"


async def test_a_recording_shows_what_the_policy_would_have_done(rig):
    await serve_failing(rig, "record: traffic.jsonl\n" + texting.upstream(plan=""), {ANN: 10001})
    for to, content in [(ANN, "a"), (BOB, "b"), (BOB, ""), (ANN, "c"), (BOB, "d")]:
        await send(rig, to, content=content)
    await rig.stop()
    rig.path.write_text(policy_file(policies().replace("${SANDBOX}", "http://127.0.0.1:9")))
    traffic = rig.path.with_name("traffic.jsonl")
    result = await asyncio.to_thread(CliRunner().invoke, replay, [str(rig.path), str(traffic), "--json"])
    fates = [json.loads(line)["status"] for line in result.stdout.splitlines()]
    assert [fate for fate in fates if fate != "received"] == ["sent"] * 4 + ["rejected"]
    assert not any(each.id in traffic.read_text() for each in rig.sandbox.sendblue.deliveries)


def configured(text):
    return parse(policy_file(text), Path("/nowhere/sendgate.yaml"), {"SANDBOX": "http://127.0.0.1:9"})


def test_check_explains_it_and_asks_for_a_webhook():
    (policy,) = configured(policies()).all_policies()
    assert describe(policy) == (
        "Closed for 30 minutes when more than 20% of the last 10 outcomes per line were failures, and then "
        "decided by 5 trials. Applies to sends. While closed: reject."
    )
    (warning,) = configured(policies(webhook=False)).warnings
    assert "has no `webhook`, so imessage/sick sees no receipt" in warning


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max": 0.2}, "write one like 20%"),
        ({"max": "100%"}, "never be exceeded"),
        ({"of_last": 1001}, "at most"),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused(change, cause):
    with pytest.raises(ConfigError, match=cause):
        configured(policies(failure_rate=RULE | change))


def test_a_plans_failure_rate_leaves_earlier_files_as_they_were():
    plain = configured("upstreams: {sms: {provider: twilio, plan: long-code}}")
    upstream = plain.upstreams["sms"]
    assert not plain.warnings
    assert [each.name for each in upstream.policies if not upstream.runs(each)] == ["sms/failing-line"]
    own = "{Failing-Line: {quota: {max: 1, window: 1h}}}"
    named = configured(f"upstreams: {{sms: {{provider: twilio, plan: long-code, policies: {own}}}}}")
    *_, policy = named.all_policies()
    assert (policy.name, policy.rule.window, policy.per) == ("sms/Failing-Line", HOUR, ())
    assert not (policy.shadow or policy.from_plan or named.warnings)
