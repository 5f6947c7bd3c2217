"""History, and time ranges on the delivery log."""

from collections import Counter
from contextlib import suppress

import pytest

from gateway.admin.history import OUTCOMES, History
from gateway.admin.write_behind import WriteBehind
from gateway.clock import DAY, HOUR, MINUTE, NEVER, SECOND, rfc3339
from gateway.journal import allowance
from gateway.store.base import Unconfirmed
from tests.support.api import CAPPED, get, listed, promote


async def totals(rig, **span):
    points = (await get(rig, "/api/history", **span))["points"]
    return +Counter({outcome: sum(point[outcome] for point in points) for outcome in OUTCOMES})


async def test_history_outlasts_restarts_and_a_month_and_counts_merged_refusals(
    rig_on_each_store, monkeypatch
):
    monkeypatch.setattr(allowance, "BURST", 0)
    rig = await rig_on_each_store.start(CAPPED)
    for campaign in ("a", "a", "strict", "strict", "strict"):
        await promote(rig, campaign, "ann")
    for _ in range(2):
        await rig.push("bob", headers={"Idempotency-Key": "once"})
    first = {"sent": 2, "undeliverable": 1, "rejected": 3, "replayed": 1}
    await rig.restart()
    assert await totals(rig) == await totals(rig, since="10m") == first
    rig.advance(31 * DAY)
    await rig.push("cy")
    assert await totals(rig) == {"sent": 1}
    assert await totals(rig, since="32d", until=rfc3339(rig.clock.now() - 30 * DAY)) == first
    assert (await totals(rig, since="1970-01-01"))["sent"] == 3


async def test_a_span_in_which_no_gateway_ran_has_no_point_and_an_idle_one_has_zeros(rig):
    await rig.start(CAPPED)
    await rig.stop()
    rig.advance(HOUR)
    await rig.start()
    assert (await get(rig, "/api/history", since="50m", until="10m"))["points"] == []
    idle = (await get(rig, "/api/history", since="70m", until="50m"))["points"]
    assert idle and not any(point["sent"] for point in idle)


async def test_gateways_add_to_one_history(gate):
    await gate.push("ann")
    other = History(gate.gateway.store)
    other.replayed()
    await other.turn()
    assert await totals(gate) == {"sent": 1, "replayed": 1}


@pytest.mark.parametrize("span", [SECOND, 10 * MINUTE, HOUR, DAY, 7 * DAY, 30 * DAY, 5000 * DAY])
async def test_any_range_has_a_bounded_number_of_steps(rig, span):
    history = (await rig.start(CAPPED)).service.history
    series = await history.between(rig.clock.now() - span, NEVER)
    assert 0 < (series.until - series.since) / series.step <= 152


async def test_a_batch_whose_answer_is_lost_is_added_once(gate, monkeypatch):
    store, transact = gate.gateway.store, gate.gateway.store.transact

    def add(tx, counts):
        tx.put("total", b"%d" % (int(tx.get("total") or 0) + counts["n"]), NEVER)

    class Deaf:
        async def transact(self, decide):
            result = await transact(decide)
            if answers.pop(0) == "lost":
                raise Unconfirmed("no answer", result)

    answers, behind = ["lost", "heard", "heard"], WriteBehind(Deaf(), add)
    for amount in (5, 2):
        behind.counts["n"] += amount
        with suppress(Unconfirmed):
            await behind.flush()
    assert await store.get("total") == b"7"


async def test_the_log_and_its_csv_take_a_time_range(gate):
    ids = []
    for user in "abc":
        ids.append((await gate.push(user)).id)
        gate.advance(HOUR)
    second, third = [(await get(gate, f"/api/messages/{each}"))["created_at"] for each in ids[1:]]
    assert await listed(gate, since=second, limit=1) == [ids[2], ids[1]]
    assert await listed(gate, since=second, until=third) == [ids[1]]
    assert await listed(gate, until="150m") == [ids[0]]
    assert await listed(gate, since=third.replace("Z", " 00:00"), recipient="c") == [ids[2]]
    exported = (await gate.admin("GET", "/api/messages.csv?since=150m&until=90m")).body.decode()
    assert [each in exported for each in ids] == [False, True, False]
    for path in ("/api/messages", "/api/history"):
        assert "`since` must be a time" in (await get(gate, path, 400, since="yesterday"))["error"]
        assert "after `until`" in (await get(gate, path, 400, since=third, until=second))["error"]


async def test_a_merged_record_is_in_every_range_that_its_refusals_span(gate, monkeypatch):
    monkeypatch.setattr(allowance, "BURST", 0)
    for _ in range(2):
        refused = await promote(gate, "strict", "ann")
    gate.advance(30 * MINUTE)
    assert (await promote(gate, "strict", "ann")).id == refused.id
    assert await listed(gate, since="5m") == [refused.id]
