"""What a reply changes, and what a late, repeated or outbound event does not."""

import json
from collections import Counter

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.config import parse
from tests.support.rig import policy_file
from tests.support.texting import (
    ANN,
    BOB,
    CY,
    KEYS,
    LINE,
    OTHER_LINE,
    call,
    contact,
    deliver,
    reply,
    statuses,
    text,
    upstream,
)
from tests.support.virtual import virtual

TWO_IN_A_ROW = upstream(policies={"unanswered": {"follow_up": {"max": 2}}})
ONE_FOLLOW_UP = upstream("ai-agent", policies={"follow-ups": {"quota": {"max": 1, "window": "30d"}}})


@virtual
async def test_any_reply_to_a_line_clears_its_streak_and_no_other_lines(world):
    await world.start(TWO_IN_A_ROW)
    await statuses(world, ANN, BOB)
    refused = await text(world, CY)
    assert (refused.code, refused.policy) == (429, "imessage/unanswered")
    assert "Retry-After" not in refused.headers
    await reply(world, ANN, OTHER_LINE)
    assert await statuses(world, CY) == ["rejected"]
    await reply(world, contact(9))
    assert await statuses(world, CY, CY, CY) == ["sent", "sent", "rejected"]


@virtual
async def test_the_streak_can_be_kept_for_each_contact(world):
    await world.start(
        upstream(policies={"unanswered": {"follow_up": {"max": 1}, "per": ["line", "recipient"]}})
    )
    assert await statuses(world, ANN, BOB, ANN) == ["sent", "sent", "rejected"]
    await reply(world, BOB)
    assert await statuses(world, ANN, BOB) == ["rejected", "sent"]


@virtual
async def test_a_reply_opens_the_window_for_exactly_a_day(world):
    await world.start(ONE_FOLLOW_UP)
    await text(world, BOB)
    await reply(world, ANN)
    await world.sleep(DAY - 1)
    assert await statuses(world, ANN) == ["sent"]
    await world.sleep(1)
    assert (await text(world, ANN)).policy == "imessage/follow-ups"


@virtual
async def test_a_late_reply_opens_the_window_from_when_it_was_written(world):
    await world.start(ONE_FOLLOW_UP)
    await text(world, BOB)
    await world.sleep(1)
    late = world.sendblue.receive(ANN, LINE)
    await world.sleep(23 * HOUR)
    await deliver(world, late)
    assert await statuses(world, ANN) == ["sent"]
    await world.sleep(HOUR)
    assert await statuses(world, ANN) == ["rejected"]


@pytest.mark.parametrize("delay", [300, HOUR])
@virtual
async def test_a_late_reply_clears_only_what_was_sent_before_it(world, delay):
    await world.start(TWO_IN_A_ROW)
    await text(world, ANN)
    await world.sleep(250)
    late = world.sendblue.receive(ANN, LINE)
    await world.sleep(delay)
    await text(world, ANN)
    await deliver(world, late)
    assert await statuses(world, ANN, ANN) == ["sent", "rejected"]


@pytest.mark.parametrize("delay", [1, 10 * DAY])
@virtual
async def test_a_repeated_reply_clears_nothing(world, delay):
    await world.start(TWO_IN_A_ROW)
    webhook = await reply(world, ANN)
    await world.sleep(SECOND)
    await statuses(world, ANN, ANN)
    await world.sleep(delay)
    await deliver(world, webhook)
    assert await statuses(world, ANN) == ["rejected"]


@pytest.mark.parametrize("status", ["SENT", "DELIVERED", "READ", "RECEIVED", "ERROR"])
@virtual
async def test_the_status_of_an_outbound_message_is_no_reply(world, status):
    await world.start(TWO_IN_A_ROW)
    await text(world, ANN)
    sent = await text(world, ANN, content="stop")
    await deliver(world, world.sendblue.status_webhook(sent.json["message_handle"], status))
    assert (await text(world, ANN)).policy == "imessage/unanswered"


@virtual
async def test_min_gap_spaces_unanswered_messages_and_a_reply_lifts_it(world):
    nudges = {"follow_up": {"max": 3, "min_gap": "1h"}, "per": "recipient"}
    await world.start(upstream(None, policies={"nudges": nudges}))
    await text(world, ANN)
    due = world.clock.now() + HOUR
    await world.sleep(HOUR - 1)
    assert (await text(world, ANN)).retry_at == due
    await world.sleep(1)
    assert await statuses(world, ANN, ANN, BOB) == ["sent", "rejected", "sent"]
    await world.sleep(MINUTE)
    await reply(world, ANN)
    assert await statuses(world, ANN, ANN) == ["sent", "rejected"]


@virtual
async def test_a_reply_releases_a_deferred_follow_up(world):
    nudges = {"follow_up": {"max": 1}, "per": "recipient", "on_limit": {"defer": "2d"}}
    await world.start(upstream(None, policies={"nudges": nudges}))
    assert await statuses(world, ANN, ANN) == ["sent", "deferred"]
    await world.sleep(DAY)
    assert world.sendblue.counters["messages"] == 1
    await reply(world, ANN)
    await world.sleep(SECOND)
    assert world.sendblue.counters["messages"] == 2


def decisions_of(world, policy):
    decisions = Counter()
    world.decided = lambda decided: decisions.update(filter(None, [decided.get(f"imessage/{policy}")]))
    return decisions


@virtual
async def test_the_inbound_count_warns_at_the_thousand_and_first_contact_and_blocks_nothing(world):
    await world.start(upstream("ai-agent"))
    decisions = decisions_of(world, "inbound-contacts")
    for n in (*range(1000), 0, 999):
        await reply(world, contact(n))
    assert decisions == {"allowed": 1002}
    await reply(world, contact(1000))
    assert decisions["exceeded"] == 1
    assert await statuses(world, contact(1000)) == ["sent"]
    await world.sleep(DAY + 2 * MINUTE)
    await reply(world, contact(1001))
    assert decisions["exceeded"] == 1


@virtual
async def test_the_unconfirmed_pre_reply_limit_only_reports(world):
    await world.start(upstream())
    decisions = decisions_of(world, "pre-reply")
    assert await statuses(world, *[ANN] * 8) == ["sent"] * 8
    assert decisions.total() - decisions["allowed"] == 2


@virtual
async def test_an_ai_agent_line_replies_in_a_group_but_cannot_create_one(world):
    await world.start(upstream("ai-agent"))
    path, body = "/api/send-group-message", {"from_number": LINE, "content": "Hello"}
    refused = await call(world, path, body | {"numbers": [ANN, BOB]})
    assert (refused.code, refused.policy) == (403, "imessage/new-groups")
    await reply(world, ANN, group_id="g1")
    assert (await call(world, path, body | {"group_id": "g1"})).status == "sent"


@virtual
async def test_the_free_plan_reaches_only_verified_contacts(world):
    await world.start(upstream("free", verified=["(415) 200-0000"]))
    assert [(await text(world, number)).code for number in (ANN, BOB)] == [200, 403]


@pytest.mark.parametrize("plan", ["blue-ocean", "ai-agent", "free"])
@virtual
async def test_lookups_are_thirty_an_hour_and_a_hundred_a_day_apart_from_sends(world, plan):
    await world.start(upstream(plan, verified=[ANN]))
    passed = []
    for _ in range(5):
        target = "/api/evaluate-service?number=4152000000"
        answers = [await world.request("imessage", "GET", target, KEYS) for _ in range(31)]
        passed.append(sum(answer.code == 200 for answer in answers))
        assert await statuses(world, ANN) == ["sent"]
        await world.sleep(HOUR)
    assert (passed, world.sendblue.counters["limited"]) == ([30, 30, 30, 10, 0], 0)


@pytest.mark.parametrize("status", [429, 400])
@virtual
async def test_sendblues_own_limit_answer_is_understood_under_either_status(world, status):
    await world.start(upstream())
    world.sendblue.settings.limit_status = status
    await reply(world, ANN)
    for n in range(10, 25):  # from the dashboard, where the gateway cannot see
        body = json.dumps({"number": contact(n), "content": "Hi"}).encode()
        world.sendblue.handle("POST", "/api/send-message", KEYS, body)
        await world.sleep(SECOND)
    refused = await text(world, BOB)
    assert (refused.code, refused.status, refused.attempts) == (status, "failed", 1)
    assert refused.json["error_key"] == "LINE_HOURLY_LIMIT_REACHED"
    assert await statuses(world, CY, ANN) == ["rejected", "sent"]
    assert world.sendblue.counters["limited"] == 1


@pytest.mark.parametrize("plan", ["blue-ocean", "ai-agent", "free"])
def test_a_plan_without_a_webhook_is_warned_of(plan, tmp_path):
    def warnings(text):
        config = parse(policy_file(text), tmp_path / "sendgate.yaml", {"SANDBOX": "http://127.0.0.1:9"})
        return " ".join(map(str, config.warnings))

    assert "no reply is ever seen" in warnings(upstream(plan, webhook=None, verified=[ANN]))
    assert not warnings(upstream(plan, verified=[ANN]))
