"""What the Redis store does beyond the behaviour that all stores share: its costs, and its guesses."""

import asyncio
import random
import uuid
from copy import deepcopy
from dataclasses import replace
from functools import partial

import pytest

from gateway.clock import DAY, HOUR, MINUTE, NEVER
from gateway.config.model import StoreSettings
from gateway.ledger import Charge, Entry
from gateway.store import open_store
from gateway.store.base import StoreFull
from gateway.store.redis.memory import Recent
from tests.support.clocks import START, advance, stopped_clock
from tests.support.valkey import Valkey

LATER = START + DAY


@pytest.fixture
def store_settings(valkey, tmp_path):
    return StoreSettings(valkey.url, tmp_path / "key", namespace=uuid.uuid4().hex, timeout=30_000)


@pytest.fixture
async def other(store_settings):
    """A second gateway's store."""
    store = await open_store(store_settings, stopped_clock())
    yield store
    await store.close()


@pytest.fixture
def calls(valkey):
    """How often the server has run a command since the last question."""

    def since_last(command="evalsha"):
        stats = valkey.call("INFO", "commandstats")
        valkey.call("CONFIG", "RESETSTAT")
        return stats.get(f"cmdstat_{command}", {}).get("calls", 0)

    since_last()
    return since_last


def charge(now, keys=("a",), max=3, window=MINUTE, at=None):
    return Charge(list(keys), 1, max, at or now, window, 1, now - window)


def admit(tx, **limit):
    each = charge(tx.now, **limit)
    if not (fit := tx.measure(each)).full:
        tx.enter(Entry(each.keys, each.stamp, 1, each.expires))
    return fit


def increment(tx):
    tx.put("n", b"%d" % (int(tx.get("n") or 0) + 1), LATER)


async def test_an_admit_and_a_settle_are_one_round_trip_each(store, other, calls):
    await other.transact(lambda tx: tx.put("gate", b"open", NEVER))
    await store.get("gate")
    calls()
    for n in range(20):

        def admit_message(tx, n=n):
            assert tx.get_many(["gate", f"repeat:{n}", f"c:{n}"]) == {"gate": b"open"}
            assert not tx.fronts(["lane"])
            tx.put(f"m:{n}", b"sending", LATER)
            tx.add("due", f"{n}", NEVER)
            return admit(tx, max=100)

        def settle(tx, n=n):
            tx.put(f"m:{n}", tx.get(f"m:{n}") + b", sent", LATER)
            tx.remove("due", f"{n}")

        await other.transact(lambda tx: admit(tx, max=100))
        assert (await store.transact(admit_message)).used == 2 * n + 1
        await store.transact(settle)
        assert calls() == 3


async def test_a_repeated_refusal_and_a_read_of_an_unknown_record_are_one_round_trip(store, other, calls):
    await other.transact(lambda tx: (admit(tx, max=1), tx.put("k", b"v", LATER)))
    await store.transact(lambda tx: admit(tx, max=1))
    advance(store.clock, 5)
    calls()
    assert (await store.transact(lambda tx: admit(tx, max=1))).full == {"a": START + MINUTE}
    assert await store.get("k") == b"v"
    assert calls() == 2


async def test_concurrent_updates_chain_even_from_a_stale_memory(store, other, calls):
    await store.transact(increment)
    await other.transact(lambda tx: tx.put("n", b"1000", LATER))
    calls()
    await asyncio.gather(*(store.transact(increment) for _ in range(200)))
    assert calls() == 8  # twice each, in batches of 64
    assert await other.get("n") == b"1200"


async def test_two_gateways_lose_no_update_and_admit_exactly_max(store, other):
    advance(other.clock, 40)
    await asyncio.gather(*(each.transact(increment) for each in [store, other] * 100))
    assert await store.get("n") == b"200"
    fits = await asyncio.gather(
        *(each.transact(lambda tx: admit(tx, max=37)) for each in [store, other] * 100)
    )
    assert sum(not fit.full for fit in fits) == 37


async def test_what_another_gateway_changed_is_never_answered_from_memory(store, other):
    def read(tx):
        return tx.get("k"), tx.fronts(["s"]), dict(tx.measure(charge(tx.now, max=1)).full)

    await store.transact(lambda tx: (tx.put("k", b"v", LATER), tx.add("s", "m", LATER), admit(tx)))
    assert await store.transact(read) == (b"v", {"s": ["m"]}, {"a": START + MINUTE})
    await other.transact(lambda tx: (tx.clear("a", START), tx.enter(Entry(["a"], START - 9, 1, LATER))))
    assert await store.transact(read) == (b"v", {"s": ["m"]}, {"a": START - 9 + MINUTE})
    await other.transact(lambda tx: (tx.put("k", b"", LATER), tx.remove("s", "m"), tx.clear("a", START)))
    assert await store.transact(read) == (b"", {}, {})


async def test_an_error_raised_on_a_wrong_guess_does_not_escape(store, other):
    await other.transact(lambda tx: tx.put("k", b"v", LATER))
    assert await store.transact(lambda tx: tx.get("k").upper()) == b"V"


async def test_a_caller_who_keeps_losing_the_last_place_is_refused(store):
    """Whenever it looks again, time has freed the place and another has already taken it."""
    runs = []

    def decide(tx):
        runs.append(tx.now)
        advance(store.clock, 1000)
        return admit(tx, max=1, window=10)

    await store.transact(lambda tx: [tx.enter(Entry(["a"], START + n * 1000, 1, LATER)) for n in range(50)])
    assert (await store.transact(decide)).full
    assert len(runs) == 3


async def test_twenty_thousand_keys_fit_in_one_transaction(store, other):
    keys = [f"k{n}" for n in range(20_000)]

    def write(tx):
        admit(tx, keys=keys, max=1)
        for key in keys:
            tx.put(key, key.encode(), LATER)
            tx.add(key, "m", LATER)

    await other.transact(write)
    records, fronts, fit = await store.transact(
        lambda tx: (tx.get_many(keys), tx.fronts(keys), admit(tx, keys=keys, max=1))
    )
    assert records == {key: key.encode() for key in keys}
    assert fronts == {key: ["m"] for key in keys}
    assert fit.full == dict.fromkeys(keys, START + MINUTE)


async def test_a_record_too_large_to_remember_can_still_be_updated(store):
    await store.transact(lambda tx: tx.put("k", bytes(2**21), LATER))
    await store.transact(lambda tx: tx.put("k", tx.get("k") + b"!", LATER))
    assert await store.get("k") == bytes(2**21) + b"!"


def test_the_memory_keeps_what_was_used_last_within_its_bytes():
    recent = Recent(capacity=100_000, size_of=lambda _: 1000)
    for n in range(1000):
        recent.assume({f"k{n}": n + 1}, 1000)
        recent.get("k0", None)
    kept = [n for n in range(1000) if deepcopy(recent).get(f"k{n}", None)]
    assert kept[0] == 0
    assert kept[-1] == 999
    assert len(kept) < 100


@pytest.mark.parametrize("seed", range(6))
async def test_long_ledgers_answer_as_sqlites_do(store, store_settings, seed):
    reference = await open_store(replace(store_settings, url="sqlite::memory:"), store.clock)
    rng, entries = random.Random(seed), []
    grain, limit = [1, 70, 1000][seed % 3], [40, 150][seed % 2]
    for _ in range(1200):
        advance(store.clock, rng.choice([0, 1, 100, 900]) if rng.random() < 0.998 else 2 * MINUTE)
        now, key, roll = store.clock.now(), rng.choice("aaab"), rng.random()
        at = now + rng.choice([0, 0, 0, 0, 500, rng.randrange(3 * MINUTE)])
        window = rng.choice([MINUTE, MINUTE, MINUTE, 20_000])
        period_start = at // window * window if rng.random() < 0.1 else None
        asked = Charge([key], rng.randint(1, 3), limit, at, window, grain, now - MINUTE, period_start)
        entry = Entry([key], asked.stamp, asked.cost, asked.stamp + MINUTE)
        refund = entries.pop(-rng.randint(1, len(entries))).refund() if entries and roll > 0.85 else None

        def decide(tx, asked=asked, entry=entry, refund=refund, roll=roll):
            if not (fit := tx.measure(asked)).full:
                tx.enter(entry)
            if refund:
                tx.enter(refund)
            elif roll < 0.005:
                tx.fold("b", "a")
            elif roll < 0.01:
                tx.clear("a", tx.now - 10_000)
            return fit

        fit = await store.transact(decide)
        assert fit == await reference.transact(decide)
        entries = [*entries[-60:], entry]
    await reference.close()


@pytest.mark.parametrize("limit", [10**6, 1000])
async def test_a_decision_reads_little_of_a_long_ledger(store, valkey, limit):
    stamps = [*range(START - 999_000, START + 1, 1000), *range(START + DAY, START + DAY + 10**7, 2000)]
    await store.transact(lambda tx: [tx.enter(Entry(["a"], stamp, 1, stamp + HOUR)) for stamp in stamps])

    async def ask():
        advance(store.clock, 500)
        for ahead in (0, DAY + HOUR):
            await store.transact(lambda tx, at=ahead: admit(tx, max=limit, window=10**6, at=tx.now + at))

    await ask()
    await ask()
    with valkey.watching() as commands:
        await ask()
    ranges = [each for each in commands if each[0] == "ZRANGEBYSCORE"]
    read = sum(int(each[-1]) if "LIMIT" in each else valkey.call("ZCOUNT", *each[1:]) for each in ranges)
    assert 0 < read < 40


async def test_sets_and_ledgers_that_never_go_idle_stay_bounded(store, store_settings, valkey):
    def write(tx):
        tx.add("log", str(tx.now), tx.now + 10 * MINUTE)
        tx.enter(Entry(["a"], tx.now, 1, tx.now + 10 * MINUTE))

    for _ in range(200):
        advance(store.clock, MINUTE)
        await store.transact(write)
    for key in ("s:log", "x:log", "b:a"):
        assert 0 < valkey.call("ZCARD", f"{{{store_settings.namespace}}}{key}") <= 11


async def test_the_keys_are_as_documented_and_last_as_long_as_what_they_hold(store, store_settings, valkey):
    def write(tx):
        tx.put("day", b"v", LATER)
        tx.put("ever", b"v", NEVER)
        for name in ("kept", "freed"):
            tx.add(name, "day", LATER)
            tx.add(name, "ever", NEVER)
            tx.add(name, "hour", START + HOUR)
        for n in range(20):
            tx.enter(Entry(["p[1]|x", "p1|x"], START - n, 1, LATER))

    await store.transact(write)
    await store.transact(lambda tx: tx.remove("freed", "ever"))
    await store.prolong("p[1]|", DAY)
    prefix = f"{{{store_settings.namespace}}}"
    lives = {
        key.decode().removeprefix(prefix): valkey.call("PTTL", key)
        for key in valkey.call("KEYS", f"{prefix}*")
    }
    assert {key: None if life < 0 else round(life / HOUR) for key, life in lives.items()} == {
        **dict.fromkeys(["format", "r:ever", "s:kept", "x:kept"]),
        **dict.fromkeys(["r:day", "s:freed", "x:freed", "l:p1|x", "b:p1|x"], 24),
        **dict.fromkeys(["l:p[1]|x", "b:p[1]|x"], 48),
    }


async def test_members_are_found_behind_any_number_of_expired_ones(store):
    await store.transact(lambda tx: [tx.add(key, f"a{n}", START + 1) for key in "st" for n in range(2500)])
    await store.transact(lambda tx: [tx.add(key, "z", LATER) for key in "st"])
    advance(store.clock, 1)
    assert await store.members("s", limit=5) == ["z"]
    assert await store.transact(lambda tx: tx.fronts(["t"])) == {"t": ["z"]}


@pytest.mark.parametrize("seed", range(3))
async def test_sets_of_few_members_answer_as_sqlites_do_however_they_are_batched(store, store_settings, seed):
    reference = await open_store(replace(store_settings, url="sqlite::memory:"), store.clock)
    rng = random.Random(seed)

    def change(key, member, life, look, tx):
        front = tx.fronts([key]) if look else None
        tx.add(key, member, min(tx.now + life, NEVER)) if life else tx.remove(key, member)
        return front

    for turn in range(150):
        advance(store.clock, rng.choice([0, 1, 2]))
        key, lives, size = f"set-{turn // 5}", [0, 0, 1, 3, NEVER], rng.choice([1, 1, 3])
        look = size == 1  # in a batch, one that reads might be run again, out of turn
        changes = [partial(change, key, rng.choice("aBé"), rng.choice(lives), look) for _ in range(size)]
        bounds = {"after": rng.choice(["", "B", "a"]), "before": rng.choice(["", "a", "é"]), "limit": 2}
        answers = [
            (
                await asyncio.gather(*map(each.transact, changes)),
                await each.count(key),
                await each.members(key, **bounds),
            )
            for each in (store, reference)
        ]
        assert answers[0] == answers[1]
    await reference.close()


async def test_a_batch_is_one_call_in_which_each_transaction_stands_alone(store, other, calls):
    await other.transact(lambda tx: tx.put("k", b"v", LATER))
    calls()

    def guess_wrong(tx):
        if not tx.get("k"):
            tx.put("n", b"50", LATER), tx.add("s", "wrong", LATER), admit(tx)

    def add(tx):
        return tx.add("s", "right", LATER), admit(tx)

    await asyncio.gather(*map(store.transact, (add, guess_wrong, lambda tx: tx.fronts(["s"]), add)))
    assert calls() == 1
    assert (await other.get("n"), await other.members("s", limit=9)) == (None, ["right"])
    assert (await other.transact(admit)).used == 2


@pytest.mark.parametrize(
    "write",
    [
        lambda tx: tx.put("\ud800", b"v", LATER),
        lambda tx: tx.put("k", b"v", 2**70),
        lambda tx: tx.put("k", None, LATER),
        lambda tx: tx.enter(Entry(None, START, 1, LATER)),
    ],
)
async def test_a_transaction_that_cannot_be_encoded_fails_alone(store, write):
    batch = increment, write, increment
    first, bad, last = await asyncio.gather(*map(store.transact, batch), return_exceptions=True)
    assert (first, last, await store.get("n")) == (None, None, b"2")
    assert isinstance(bad, UnicodeError | OverflowError | TypeError)


async def test_scripts_that_the_server_forgot_run_once(store, valkey):
    valkey.call("SCRIPT", "FLUSH")
    await asyncio.gather(*(store.transact(increment) for _ in range(20)))
    assert await store.get("n") == b"20"


async def test_the_time_is_the_servers(store, valkey):
    before = valkey.call("TIME")[0]
    assert before <= await store.time() // 1000 <= valkey.call("TIME")[0]


async def test_a_script_touches_only_the_keys_that_it_declares(store, valkey):
    def write(tx):
        tx.get("read"), tx.fronts(["front"]), tx.measure(charge(tx.now, keys=["measured"]))
        tx.put("put", b"v", LATER), tx.delete("deleted")
        tx.add("added", "m", LATER), tx.remove("removed", "m")
        tx.fold("source", "target"), tx.clear("cleared", START)
        for n in range(40):
            tx.enter(Entry(["long", "source"], START - n, 1, LATER))

    with valkey.client() as client, client.monitor() as monitor:
        for _ in range(2):
            await store.transact(write)
        await store.members("added", limit=1), await store.count("added"), await store.prolong("long", DAY)
        valkey.call("ECHO", "enough")
        touched = 0
        while b"enough" not in (line := monitor.connection.read_response()):
            command, *words = line.decode().split('"')[1::2]
            if command == "EVALSHA":
                declared = words[2 : 2 + int(words[1])]
            elif b" lua] " in line:
                assert set(words if command in ("MGET", "DEL") else words[:1]) <= set(declared)
                touched += 1
    assert touched > 30


async def test_a_server_far_beyond_its_memory_is_still_read_and_emptied(store_settings, tmp_path):
    with Valkey(tmp_path) as server:
        store = await open_store(replace(store_settings, url=server.url), stopped_clock())
        await store.transact(lambda tx: (increment(tx), tx.add("s", "m", LATER), admit(tx)))
        server.call("CONFIG", "SET", "maxmemory", 1)
        fresh = await open_store(replace(store_settings, url=server.url), stopped_clock())
        assert await fresh.transact(lambda tx: tx.get("n") or increment(tx)) == b"1"
        await fresh.close()
        with pytest.raises(StoreFull):
            await store.transact(lambda tx: (tx.delete("other"), increment(tx)))
        batch = await asyncio.gather(store.transact(admit), store.get("n"), return_exceptions=True)
        assert (type(batch[0]), batch[1]) == (StoreFull, b"1")
        assert (await store.get("n"), await store.members("s", limit=1)) == (b"1", ["m"])
        await store.transact(lambda tx: (tx.delete("n"), tx.remove("s", "m"), tx.clear("a", LATER)))
        assert (await store.count("s"), server.call("DBSIZE")) == (0, 1)
        await store.close()
