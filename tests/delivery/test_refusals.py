"""A refused loop takes a bounded part of the store, and the delivery log still accounts for all of it."""

import asyncio
import csv
import io
import uuid

import pytest
from structlog.testing import capture_logs

from gateway import keys
from gateway.admin.logs import LogLines
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.delivery.admission.judge import Judge
from gateway.delivery.idempotency.claims import Claims
from gateway.delivery.ports import Result
from gateway.journal import allowance, catalog, marks, refusals
from gateway.journal.allowance import BURST, REFILL, SOURCES_AT_FULL_RATE, Allowance
from gateway.message.record import FAILED, REJECTED, Message
from gateway.store.base import StoreUnavailable
from gateway.wire import json_response
from tests.support.api import call, get, listed, marketing, promote
from tests.support.files import file
from tests.support.rig import until
from tests.support.virtual import virtual

WEEK = 7 * DAY
POLICIES = """
upstreams:
  push: {provider: onesignal, url: "${SANDBOX}/onesignal", subscriptions_per_user: 1}
policies:
  cap: {match: {class: marketing}, quota: {max: 1, window: 24h}}
  closed: {match: {class: closed}, deny: Not today}
  queue:
    match: {class: [urgent, patient]}
    quota: {max: 1, window: 1h}
    overrides: [{match: {class: patient}, on_limit: {defer: 30d}}]
"""
CLOSED = {"Sendgate-Class": "closed"}


@pytest.fixture
def no_allowance(monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 0)


@pytest.fixture
async def gate(rig_on_each_store):
    """Running, with its one marketing message of the day used."""
    await rig_on_each_store.start(POLICIES)
    assert (await promote(rig_on_each_store, "spring", "first")).code == 200
    return rig_on_each_store


def refusal(client="", credential="key", recipients=1, **more):
    tags = ["0" * 24] * recipients
    asked = {"id": "1", "upstream": "push", "provider": "onesignal", "operation": "send", "created": 0}
    return Message(
        **asked, client=client, credential=credential, recipients=["ann"] * recipients, tags=tags, **more
    )


def granted(budget, messages, now=0):
    return sum(budget.take(budget.source_of(each), each, now, WEEK) for each in messages)


# The allowance.

SIZE = allowance._size(refusal())


def test_a_burst_of_a_thousand_keeps_its_records_and_a_loop_does_not():
    assert 1000 < granted(Allowance(), [refusal("app")] * 5000) <= BURST / SIZE


def test_a_slow_loop_takes_no_more_than_the_bound_in_a_week():
    budget = Allowance()
    taken = sum(granted(budget, [refusal("app")], now) for now in range(0, WEEK, 20 * SECOND)) * SIZE
    assert 0.99 * (BURST + REFILL) < taken <= BURST + REFILL


def test_many_loops_stay_within_the_overall_bound_and_leave_a_quiet_client_its_records():
    budget, loops, taken = Allowance(), [refusal(f"loop-{n}") for n in range(10)], 0
    for now in range(0, WEEK, 6 * HOUR):
        taken += granted(budget, loops * 1500 if not now else loops * 200, now) * SIZE
        assert granted(budget, [refusal("quiet")] * 20, now) == 20
    assert taken <= SOURCES_AT_FULL_RATE * (BURST + REFILL)


def test_a_loop_that_changes_its_credential_is_one_source():
    budget = Allowance()
    assert granted(budget, [refusal(credential="known")]) == 1
    assert granted(budget, (refusal(credential=str(n)) for n in range(20_000))) <= BURST / SIZE
    assert granted(budget, [refusal(credential="known")] * 100) == 100


def test_a_refusal_costs_by_its_recipients_and_by_how_long_it_is_kept():
    assert granted(Allowance(), [refusal("app", recipients=2000)] * 10) == 2
    assert granted(Allowance(), [refusal("app", recipients=20_000)]) == 0
    assert granted(Allowance(), [refusal("app", send_at=9 * WEEK)] * 1000) == BURST // (10 * SIZE)


# Through a running gateway.


async def test_refusals_beyond_the_allowance_share_a_record_and_keep_their_answers(gate, monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 10_000)
    answers = await asyncio.gather(*(promote(gate, "spring", f"user-{n}", key=f"key-{n}") for n in range(40)))
    assert {(each.code, each.status, each.policy, each.retry_at, each.body) for each in answers} == {
        (429, "rejected", "cap", answers[0].retry_at, answers[0].body)
    }
    records = (await get(gate, "/api/messages", status="rejected", campaign="spring"))["messages"]
    assert {each["id"]: each["count"] for each in records} == {
        each.id: sum(other.id == each.id for other in answers) for each in answers
    }
    own = [each for each in records if not each["last_refused_at"]]
    assert 4 <= len(own) <= 10
    assert all((each["count"], each["recipient_count"]) == (1, 1) for each in own)
    assert len(records) - len(own) == 1
    assert await gate.metric("sendgate_messages_total", status="rejected") == 40
    assert await gate.metric("sendgate_policy_decisions_total", decision="rejected") == 40


async def test_the_log_says_why_each_person_in_a_merged_record_was_refused(gate, no_allowance):
    capped = [(await promote(gate, f"campaign-{name}", name)).id for name in ("ann", "bob", "ann")]
    gate.advance(MINUTE)
    closed = (await gate.push("bob", "cy", headers=CLOSED)).id
    assert await listed(gate, person="ann") == capped[:1] == capped[2:]
    assert await listed(gate, recipient="bob", limit=1) == [closed, capped[0]]
    assert await listed(gate, recipient="bob", policy="closed") == await listed(gate, person="cy") == [closed]
    assert await listed(gate, person="dee") == await listed(gate, person="ann", status="sent") == []

    await promote(gate, "later", "dee")
    record = await get(gate, f"/api/messages/{capped[0]}")
    assert (record["count"], record["policy"], record["reason"]) == (4, "cap", "the limit is reached")
    assert (record["recipients"], record["class"], record["campaign"]) == ([], "marketing", None)
    assert record["created_at"] < record["last_refused_at"]
    export = await gate.admin("GET", "/api/messages.csv?status=rejected")
    assert [row["count"] for row in csv.DictReader(io.StringIO(export.body.decode()))] == ["1", "4"]


async def test_erasure_takes_a_person_out_of_merged_records(gate, no_allowance):
    merged = (await gate.push("ann", "bob", headers=CLOSED)).id
    assert (await call(gate, "DELETE", "/api/people/ann"))["messages"] == 1
    await gate.push("cy", headers=CLOSED)
    assert [await listed(gate, person=name) for name in ("ann", "bob", "cy")] == [[], [merged], [merged]]


async def test_a_loop_pushes_out_only_its_own_oldest_recipients(gate, no_allowance, monkeypatch):
    monkeypatch.setattr(marks, "PAGE", 10 * marks.MARK)
    monkeypatch.setattr(marks, "MOST_PAGES", 5)
    monkeypatch.setattr(Allowance, "source_of", lambda _, message: (message.upstream, message.credential))
    quiet = await gate.push("ann", headers=CLOSED | {"Authorization": "Key another"})
    for start in range(0, 100, 25):
        loop = await gate.push(*(f"user-{n}" for n in range(start, start + 25)), headers=CLOSED)
        await gate.gateway.refusals.flush()
    found = [await listed(gate, person=name) for name in ("ann", "user-59", "user-60", "user-99")]
    assert found == [[quiet.id], [], [loop.id], [loop.id]]
    assert await gate.gateway.store.count(keys.MARKS) == 5
    assert await gate.gateway.store.get(keys.marks(loop.id, 5)) is None


async def test_counts_are_written_within_a_second_and_at_a_stop(gate, no_allowance):
    merged = (await gate.push("ann", headers=CLOSED)).id
    await until(lambda: gate.gateway.store.get(keys.message(merged)))
    await gate.push("bob", headers=CLOSED)
    await gate.restart()
    assert (await get(gate, f"/api/messages/{merged}"))["count"] == 2


async def test_a_merged_refusal_still_releases_its_claim(gate, no_allowance):
    store = gate.gateway.store
    claimed, make = [], gate.gateway.reception.courier.claims.make
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Claims, "_has_no_further_use", lambda *_: False)  # as for an SDK that marks its retries
        patch.setattr(
            Claims, "make", lambda _, tx, c, id_: (claimed.append(c.identity.tag), make(tx, c, id_))
        )
        assert (await gate.push("ann")).code == 200
    assert await store.get(keys.claim(claimed[0]))
    assert (await gate.push("ann", headers=CLOSED)).code == 403
    assert await store.get(keys.claim(claimed[0])) is None


async def test_refused_requests_bring_only_a_few_campaigns_and_accounts(gate, monkeypatch):
    monkeypatch.setattr(catalog, "MOST_FROM_REFUSALS", 3)
    for n in range(10):
        await gate.push(
            "ann", headers=CLOSED | {"Sendgate-Campaign": f"junk-{n}"}, app_id=str(uuid.UUID(int=n))
        )
    await gate.push("ann", headers={"Sendgate-Campaign": "real"})
    names = {each["name"] for each in (await get(gate, "/api/campaigns"))["campaigns"]}
    assert names == {"spring", "real", "junk-0", "junk-1", "junk-2"}
    assert len(await gate.gateway.catalog.members(keys.SCOPES)) == 1
    assert len(await listed(gate, person="ann", status="rejected")) == 3


# On virtual time.


async def merged_records(world):
    await world.gateway.refusals.flush()
    ids = await world.gateway.store.members(keys.log("push", REJECTED), limit=10_000)
    return [await world.message(each) for each in ids]


@virtual
async def test_a_loop_has_one_record_an_hour_until_it_expires(world, no_allowance):
    await world.start(POLICIES)
    for _ in range(8 * 24 * 2):
        await world.push("ann", headers=CLOSED)
        await world.sleep(30 * MINUTE)
        await world.gateway.refusals.flush()
    assert [each.count for each in await merged_records(world)] == [2] * refusals.PERIODS
    assert await world.gateway.store.count(keys.MARKS) == refusals.PERIODS


@virtual
async def test_refusals_that_differ_in_their_reason_make_only_a_few_records(world, no_allowance):
    await world.start(POLICIES)
    for size in range(2, 32):
        answer = await world.push(*map(str, range(size)), headers=marketing("spring"))
        assert f"it counts {size}," in answer.body.decode()
    *apart, rest = await merged_records(world)
    assert (len(apart), rest.count, rest.reason) == (refusals.MOST_APART, 22, "for several reasons")


@virtual
async def test_a_store_that_takes_no_writes_changes_no_answer_and_loses_no_count(world):
    await world.start(POLICIES)

    def full(*_):
        raise StoreUnavailable("out of memory")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(world.gateway.journal, "save", full)
        for _ in range(5):
            assert (await world.push("ann", headers=CLOSED)).code == 403
            await world.gateway.refusals.catch_up()
            await world.sleep(2 * HOUR)
    assert sum(each.count for each in await merged_records(world)) == 5


@virtual
async def test_a_long_queue_is_counted_once_a_second_for_all_whom_it_refuses(world, monkeypatch):
    await world.start(POLICIES)
    for n in range(31):
        await world.push(f"user-{n}", headers={"Sendgate-Class": "patient"})
    store, counted = world.gateway.store, []
    count = store.count
    monkeypatch.setattr(store, "count", lambda key: counted.append(key) or count(key))
    for second in (1, 2):
        answers = await asyncio.gather(
            *(world.push(str(n), headers={"Sendgate-Class": "urgent"}) for n in range(20))
        )
        assert {(each.retry_at - world.clock.now() + MINUTE) // HOUR for each in answers} == {31}
        assert len(counted) == second
        await world.sleep(SECOND)


def test_merged_refusals_share_a_log_line_and_crowd_out_no_other():
    lines, response = LogLines(), json_response(429, {})
    with capture_logs() as written:
        for result in [Result(REJECTED, response, "merged")] * 200 + [Result(REJECTED, response)] * 200:
            lines.answered("push", "send", "", result, 0)
        lines.answered("push", "send", "", Result(FAILED, response, "failed"), 0)
    assert [line["id"] for line in written if line.get("id")] == ["merged", "failed"]


async def test_a_clients_loop_leaves_another_client_its_own_records(rig, monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 10_000)
    tokens = {name: f"the-token-of-the-client-{name}" for name in ("loop", "quiet")}
    await rig.start(POLICIES + "clients:\n" + "".join(f"  {n}: {{token: {t}}}\n" for n, t in tokens.items()))
    for name in ["loop"] * 30 + ["quiet"] * 2:
        assert (await rig.push("ann", headers=CLOSED | {"Sendgate-Token": tokens[name]})).policy == "closed"
    loop, quiet = [(await get(rig, "/api/messages", client=name))["messages"] for name in tokens]
    assert loop[0]["count"] == 30 - len(loop[1:]) > 20
    assert [each["last_refused_at"] for each in quiet] == [None, None]


# A loop of one request.

ONE_A_SECOND = "slow: {match: {class: marketing}, quota: {max: 1, count: requests, window: 1s}}"
MARKETING = {"Sendgate-Class": "marketing"}


@virtual
async def test_a_loop_of_one_request_is_judged_ten_times_a_second_and_passes_as_soon_as_there_is_room(
    world, no_allowance, monkeypatch
):
    judged, judge = [], Judge.judge
    monkeypatch.setattr(Judge, "judge", lambda *arguments: judged.append(1) or judge(*arguments))
    await world.start(file(ONE_A_SECOND))
    answers = []
    for _ in range(1001):
        answers.append(await world.push("ann", headers=MARKETING))
        await world.sleep(1)
    assert [answer.status for answer in answers] == ["sent", *["rejected"] * 999, "sent"]
    assert {(answer.code, answer.policy) for answer in answers[1:-1]} == {(429, "slow")}
    assert len(judged) == 13
    await world.gateway.refusals.flush()
    assert (await world.message(answers[1].id)).count == 999


@virtual
async def test_a_loops_refusal_does_not_stand_for_another_class_or_after_a_reload(world, no_allowance):
    await world.start(file(ONE_A_SECOND))
    assert [(await world.push("ann", headers=MARKETING)).code for _ in range(3)] == [200, 429, 429]
    assert (await world.push("ann")).code == 200
    await world.reload(file(ONE_A_SECOND.replace("max: 1", "max: 2")))
    assert (await world.push("ann", headers=MARKETING)).code == 200
