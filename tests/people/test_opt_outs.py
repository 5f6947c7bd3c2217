"""An opted-out contact is refused until they opt in."""

import pytest

from gateway.clock import DAY, MINUTE
from tests.support.texting import ANN, BOB, LINE, OTHER_LINE, call, deliver, reply, statuses, text, upstream
from tests.support.virtual import virtual


@pytest.mark.parametrize("word", ["STOP", " stop. ", "Unsubscribe", "opt out", "QUIT"])
@virtual
async def test_a_keyword_opts_out_on_every_line_for_good_until_start(world, word):
    await world.start(upstream())
    await reply(world, ANN, content=word)
    await world.sleep(1000 * DAY)
    await reply(world, ANN, content="hello?")
    refused = await text(world, "415.200.0000", OTHER_LINE)
    assert (refused.code, refused.policy, refused.headers["x-should-retry"]) == (403, "opt-out", "false")
    assert world.sendblue.counters["requests"] == 0
    await reply(world, ANN, content="Start")
    assert await statuses(world, ANN) == ["sent"]


@virtual
async def test_a_keyword_inside_a_sentence_is_only_a_reply(world):
    await world.start(upstream())
    await reply(world, ANN, content="please don't stop")
    assert await statuses(world, ANN) == ["sent"]


@pytest.mark.parametrize(
    ("first", "last", "status"), [("STOP", "START", "sent"), ("START", "STOP", "rejected")]
)
@pytest.mark.parametrize("gap", [400, MINUTE])
@virtual
async def test_the_latest_word_stands_whichever_webhook_comes_first(world, first, last, status, gap):
    await world.start(upstream())
    await world.sleep(100)
    late = world.sendblue.receive(ANN, LINE, first)
    await world.sleep(gap)
    await reply(world, ANN, content=last)
    await deliver(world, late)
    assert await statuses(world, ANN) == [status]


@virtual
async def test_sendblues_own_refusal_teaches_the_opt_out(world):
    await world.start(upstream())
    world.sendblue.opted_out.add(ANN)
    assert [(await text(world, ANN)).code for _ in range(2)] == [400, 403]


@pytest.mark.parametrize(
    ("method", "path", "field"),
    [
        ("POST", "/api/v2/contacts/opt-out", "opted_out"),
        ("PUT", "/api/v2/contacts/%2B14152000000", "opt_out"),
    ],
)
@virtual
async def test_opt_out_calls_pass_through_and_count_once_they_succeed(world, method, path, field):
    await world.start(upstream(retry={"attempts": 1}))
    await call(world, path, {"number": ANN, field: True}, method)
    assert (world.sendblue.opted_out, (await text(world, ANN)).code) == ({ANN}, 403)
    world.sendblue.faults.script("error_before")
    await call(world, path, {"number": ANN, field: False}, method)
    assert (await text(world, ANN)).code == 403
    await call(world, path, {"number": ANN, field: False}, method)
    assert (await text(world, ANN)).code == 200


@virtual
async def test_a_group_with_an_opted_out_member_is_not_created(world):
    await world.start(upstream())
    await reply(world, "Ann@Example.com", content="STOP")
    body = {"numbers": ["ANN@example.COM", BOB], "from_number": LINE, "content": "Hello"}
    assert (await call(world, "/api/send-group-message", body)).code == 403


@virtual
async def test_a_deferred_message_is_not_sent_to_somebody_who_has_since_opted_out(world):
    cap = {"quota": {"max": 1, "window": "1h"}, "on_limit": {"defer": "1d"}}
    await world.start(upstream(policies={"cap": cap}))
    assert await statuses(world, ANN, ANN) == ["sent", "deferred"]
    await reply(world, ANN, content="STOP")
    await world.sleep(2 * DAY)
    assert (world.ends[-1].status, world.ends[-1].policy) == ("undeliverable", "opt-out")
    assert world.sendblue.counters["requests"] == 1


@virtual
async def test_a_group_has_one_verdict_by_its_numbers_and_by_its_id_even_after_an_erasure(world):
    async def verdicts():
        spellings = ({"numbers": [ANN, BOB]}, {"group_id": group})
        return [(await call(world, path, body | each)).code for each in spellings]

    await world.start(upstream(plan=""))
    path, body = "/api/send-group-message", {"from_number": LINE, "content": "Hello"}
    group = (await call(world, path, body | {"numbers": [ANN, BOB]})).json["group_id"]
    await reply(world, ANN, content="STOP")
    assert await verdicts() == [403, 403]
    await reply(world, ANN, content="START")
    assert await verdicts() == [200, 200]
    await reply(world, ANN, content="STOP")
    await world.gateway.erasure.erase(ANN)
    assert await verdicts() == [403, 403]
