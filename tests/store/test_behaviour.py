"""What every store must do."""

import asyncio

import pytest

from gateway.clock import NEVER
from gateway.ledger import Charge, Entry
from gateway.store import open_store
from tests.support.clocks import START, advance, stopped_clock

LATER = START + 10**9


def charge(now, keys=("a",), cost=1, max=3, window=60_000, at=None):
    return Charge(list(keys), cost, max, at or now, window, 1, now - window)


async def admit(store, *limits):
    def decide(tx):
        charges = [charge(tx.now, **limit) for limit in limits]
        if any(tx.measure(each).full for each in charges):
            return False
        for each in charges:
            tx.enter(Entry(each.keys, each.stamp, each.cost, each.expires))
        return True

    return await store.transact(decide)


async def measure(store, **limit):
    return await store.transact(lambda tx: tx.measure(charge(tx.now, **limit)))


async def test_a_record_is_gone_at_its_expiry(store):
    await store.transact(lambda tx: tx.put("k", b"\x00\xff", START + 60_000))
    advance(store.clock, 59_999)
    assert await store.get("k") == b"\x00\xff"
    advance(store.clock, 1)
    assert await store.get("k") is None


async def test_a_transaction_reads_its_own_records(store):
    await store.transact(lambda tx: [tx.put(key, b"old", LATER) for key in "abcde"])

    def decide(tx):
        tx.put("a", b"new", LATER)
        tx.delete("b")
        return tx.get_many(list("abcdef"))

    assert await store.transact(decide) == {"a": b"new", "c": b"old", "d": b"old", "e": b"old"}


async def test_nothing_is_written_if_the_function_raises(store):
    def decide(tx):
        tx.put("k", b"v", LATER)
        tx.enter(Entry(["a"], tx.now, 1, LATER))
        raise KeyError

    with pytest.raises(KeyError):
        await store.transact(decide)
    assert await store.get("k") is None
    assert (await measure(store)).used == 0


async def test_concurrent_updates_of_a_record_are_all_kept(store):
    def increment(tx):
        tx.put("n", str(int(tx.get("n") or 0) + 1).encode(), LATER)

    await asyncio.gather(*(store.transact(increment) for _ in range(200)))
    assert await store.get("n") == b"200"


async def test_exactly_max_of_many_callers_win(store):
    results = await asyncio.gather(*(admit(store, {"max": 37}) for _ in range(300)))
    assert sum(results) == 37


async def test_a_refusal_by_one_ledger_costs_the_others_nothing(store):
    limits = ({"keys": ["wide"], "max": 100}, {"keys": ["narrow"], "max": 1})
    assert [await admit(store, *limits) for _ in range(3)] == [True, False, False]
    assert (await measure(store, keys=["wide"])).used == 1


async def test_a_fit_names_each_full_ledger_and_the_fullest(store):
    keys = [f"person-{n}" for n in range(5000)]
    await admit(store, {"keys": keys})
    advance(store.clock, 10)
    await admit(store, {"keys": ["person-7"], "cost": 2})
    fit = await measure(store, keys=[*keys, "new"])
    assert fit.full == {"person-7": START + 60_000}
    assert (fit.used, fit.fullest, fit.frees_at) == (3, "person-7", START + 60_000)


async def test_a_cost_above_the_maximum_never_fits(store):
    assert (await measure(store, cost=4)).full == {"a": NEVER}


async def test_a_refund_stops_at_zero(store):
    await admit(store, {"cost": 2})
    await store.transact(lambda tx: tx.enter(Entry(["a"], START, -5, LATER)))
    assert await admit(store, {"cost": 3})
    assert not await admit(store, {})


async def test_clearing_keeps_later_entries(store):
    for _ in range(3):
        await admit(store, {})
        advance(store.clock, 10)
    await store.transact(lambda tx: tx.clear("a", START + 10))
    assert (await measure(store)).used == 1


async def test_folding_moves_entries_with_their_times(store):
    await admit(store, {"keys": ["a", "b"]})
    advance(store.clock, 10)
    await admit(store, {"keys": ["a"]})
    await store.transact(lambda tx: tx.fold("a", "b"))
    assert (await measure(store, keys=["a"])).used == 0
    assert (await measure(store, keys=["b"], cost=3)).full == {"b": START + 60_010}


async def test_a_longer_window_keeps_what_is_stored(store):
    await admit(store, {"keys": ["p|x"]})
    await store.prolong("p|", 60_000)
    advance(store.clock, 90_000)
    await store.sweep()
    assert (await measure(store, keys=["p|x"], window=120_000)).used == 1


async def test_members_are_read_in_order_between_bounds(store):
    names = ["b", "a", "ab", "d", "c", "é\n%"]
    await store.transact(lambda tx: [tx.add("s", name, LATER) for name in names])
    await store.transact(lambda tx: (tx.remove("s", "c"), tx.add("s", "a", LATER + 1)))
    assert await store.members("s", limit=10) == ["a", "ab", "b", "d", "é\n%"]
    assert await store.members("s", after="a", before="d", limit=10) == ["ab", "b"]
    assert await store.members("s", before="d", limit=2, reverse=True) == ["b", "ab"]
    assert await store.transact(lambda tx: tx.fronts(["s", "t", "u"])) == {"s": ["a", "ab"]}
    assert await store.count("s") == 5


async def test_an_expired_member_is_gone(store):
    await store.transact(lambda tx: (tx.add("s", "a", START + 60_000), tx.add("s", "b", LATER)))
    advance(store.clock, 60_000)
    assert await store.members("s", limit=1) == ["b"]
    assert await store.transact(lambda tx: tx.fronts(["s"])) == {"s": ["b"]}
    assert await store.count("s") == 1


async def test_state_outlives_the_connection(store_settings):
    first = await open_store(store_settings, stopped_clock())
    await admit(first, {"cost": 3})
    await first.transact(lambda tx: tx.put("k", b"v", NEVER))
    await first.close()
    second = await open_store(store_settings, stopped_clock())
    assert await second.get("k") == b"v"
    assert not await admit(second, {})
    await second.close()


@pytest.mark.parametrize("pause", ["none", "sweep", "restart"])
async def test_an_entry_for_thousands_of_ledgers_is_like_any_other(store_settings, pause):
    store, keys = await open_store(store_settings, stopped_clock()), [f"p|{n}" for n in range(1800)]
    for _ in range(2):
        await store.transact(lambda tx: tx.enter(Entry(keys, START, 1, START + 60_000)))
    if pause == "sweep":
        await store.sweep()
    elif pause == "restart":
        await store.close()
        store = await open_store(store_settings, stopped_clock())
    await store.transact(
        lambda tx: (
            tx.fold("p|1", "p|999"),
            tx.clear("p|1500", START),
            tx.enter(Entry(["p|500"], START, -1, 0)),
        )
    )
    await store.prolong("p|", 60_000)
    advance(store.clock, 90_000)
    used = [(await measure(store, keys=[f"p|{n}"], window=120_000)).used for n in (1, 999, 1500, 500, 1799)]
    assert used == [0, 4, 0, 1, 2]
    await store.close()
