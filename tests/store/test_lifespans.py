"""On Redis, a large set of ids that last equally long keeps no expiry for each, and is as exact as any other."""

import random
import uuid

import pytest

from gateway.clock import DAY, HOUR, MINUTE, NEVER, SECOND
from gateway.config.model import StoreSettings
from gateway.message.ids import Ids, created_at
from gateway.store import open_store
from tests.support.clocks import advance, stopped_clock


@pytest.fixture
def store_settings(valkey, tmp_path):
    return StoreSettings(valkey.url, tmp_path / "key", namespace=uuid.uuid4().hex, timeout=30_000)


@pytest.fixture
def ask(valkey, store_settings):
    return lambda command, key, *rest: valkey.call(command, f"{{{store_settings.namespace}}}{key}", *rest)


async def change(store, expiries):
    def write(tx):
        for member, expires in expiries.items():
            if expires:
                tx.add("log", member, expires)
            else:
                tx.remove("log", member)

    await store.transact(write)


async def add_ids(store, count, life):
    advance(store.clock, SECOND)
    ids, now = Ids(random.Random(0)), store.clock.now()
    added = [ids.next(now) for _ in range(count)]
    await change(store, dict.fromkeys(added, now + life))
    return added


async def test_ids_that_last_equally_long_have_no_expiry_each(store, ask):
    await add_ids(store, 200, DAY)
    before = ask("ZCARD", "x:log")
    assert await store.count("log") == 200
    await add_ids(store, 3000, DAY)
    assert (ask("ZCARD", "x:log"), await store.count("log")) == (before, 3200)


async def test_format_1_has_an_expiry_for_each(store_settings, ask):
    ask("SET", "format", 1)
    store = await open_store(store_settings, stopped_clock())
    for _ in range(2):
        await add_ids(store, 200, DAY)
    await store.close()
    assert ask("ZRANGE", "x:log", 0, -1) == ask("ZRANGE", "s:log", 0, -1)


async def test_they_go_at_their_expiry_from_behind_any_number_that_stay(store):
    staying = await add_ids(store, 2500, DAY)
    await change(store, {each: store.clock.now() + DAY + n for n, each in enumerate(staying)})
    await store.count("log")
    for _ in range(2):
        await add_ids(store, 2500, HOUR)
    advance(store.clock, HOUR - 1)
    assert await store.count("log") == 5000
    advance(store.clock, 1)
    assert await store.count("log") == 2500
    assert await store.members("log", limit=1, reverse=True) == staying[-1:]


async def test_a_set_that_is_only_written_stays_bounded_and_takes_up_a_new_lifespan(store, ask):
    for life in (10 * SECOND, 20 * SECOND):
        for _ in range(60):
            await add_ids(store, 50, life)
        assert (ask("ZCARD", "s:log"), ask("ZCARD", "x:log")) == (50 * life // SECOND, 1)


async def test_the_keys_last_as_long_as_the_last_member_and_go_with_it(store, ask):
    await add_ids(store, 200, HOUR)
    advance(store.clock, DAY)
    assert await store.count("log") == 0
    assert ask("EXISTS", "s:log") == ask("EXISTS", "x:log") == 0

    added = await add_ids(store, 200, HOUR) + await add_ids(store, 1, DAY) + await add_ids(store, 9, HOUR)
    assert [round(ask("PTTL", key) / HOUR) for key in ("s:log", "x:log")] == [24, 24]
    await change(store, dict.fromkeys(added))
    assert ask("EXISTS", "s:log") == ask("EXISTS", "x:log") == 0


@pytest.mark.parametrize("seed", range(8))
async def test_any_mixture_of_members_behaves_as_if_each_had_its_expiry(store, ask, seed):
    rng, model, known, steps_with_followers = random.Random(seed), {}, [], 0
    ids, life = Ids(rng), MINUTE
    for _ in range(250):
        advance(store.clock, rng.choices([0, 1, SECOND, 5 * SECOND, 2 * MINUTE], [10, 10, 60, 19, 1])[0])
        now = store.clock.now()
        life = rng.choice([MINUTE, 2 * MINUTE]) if rng.random() < 0.02 else life
        changes = {ids.next(now): now + life for _ in range(rng.randrange(30))}
        known += changes
        for old in rng.sample(known, min(len(known), 3)) + rng.sample(known[-99:], min(len(known), 1)):
            odd = now + rng.randrange(1, 3 * MINUTE)
            changes[old] = rng.choice([None, created_at(old) + life, odd])
            if rng.random() < 0.1:
                changes[rng.choice([old[:11], old + "é", "0", "!"])] = rng.choice([None, odd, NEVER])
        await change(store, changes)
        model = {each: expires for each, expires in (model | changes).items() if expires and expires > now}
        steps_with_followers += ask("ZCARD", "x:log") < ask("ZCARD", "s:log") if len(model) > 1 else 0

        expected = sorted(model)
        match rng.randrange(6):
            case 0:
                assert await store.count("log") == len(expected)
            case 1:
                assert await store.members("log", limit=10**4) == expected
            case 2:
                assert (await store.transact(lambda tx: tx.fronts(["log"]))).get("log", []) == expected[:2]
    assert steps_with_followers > 100
