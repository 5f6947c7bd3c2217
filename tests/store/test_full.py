"""A real Valkey at its `maxmemory`, and a real SQLite file at the limit on a file's size."""

import asyncio
import itertools
import resource

import pytest

from gateway.clock import DAY, HOUR, MINUTE
from gateway.config.model import StoreSettings
from gateway.journal import shedding
from tests.support.fleet import UPSTREAMS, text, texts, until_ready
from tests.support.rig import until
from tests.support.valkey import Valkey

ROOM = 2**20
CAPPED = "+14155550123"
FILE = f"""{UPSTREAMS}
policies:
  one: {{match: {{recipient: "{CAPPED}"}}, quota: {{max: 1, window: 1h}}, on_limit: {{defer: 30d}}}}
  few: {{match: {{recipient: "+14155550124"}}, quota: {{max: 1, window: 30d}}}}
"""


@pytest.fixture(params=["sqlite", "valkey"])
async def small(request, rig, tmp_path):
    """A running gateway whose store has room for some hundreds of messages. `grow` lifts the limit."""
    rig.sandbox.sendblue.settings.plan = "unlimited"
    if request.param == "sqlite":
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        rig.grow = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM, usual[1]))
        try:
            yield await rig.start(FILE)
        finally:
            rig.grow()
        return
    with Valkey(tmp_path / "valkey", config=["latency-tracking no"]) as valkey:
        rig.store = StoreSettings(valkey.url, tmp_path / "key")
        await rig.start(FILE)
        valkey.call("CONFIG", "SET", "maxmemory", valkey.call("INFO")["used_memory"] + 2 * ROOM)
        rig.grow = lambda: valkey.call("CONFIG", "SET", "maxmemory", 0)
        yield rig
        await rig.stop()


NUMBERS = (f"+1415{n}" for n in itertools.count(2_000_000))


async def burst(rig, *, keyed):
    numbers = list(itertools.islice(NUMBERS, 20))
    return await asyncio.gather(*(text(rig, each, number=each, key=keyed and each) for each in numbers))


async def fill(rig):
    """With messages that cannot be shed."""
    while all(answer.code == 200 for answer in await burst(rig, keyed=True)):
        pass
    await until(lambda: rig.gateway.store.is_full)


async def is_logged(rig, answer):
    return (await rig.admin("GET", f"/api/messages/{answer.headers['Sendgate-Id']}")).code == 200


async def test_the_oldest_finished_records_make_room_and_no_promise_is_broken(small, monkeypatch):
    monkeypatch.setattr(shedding, "_BATCH", 10)  # the usual one is a fifth of so small a store
    rig, shedder = small, small.gateway.shedder
    keyed, counted = await text(rig, "keyed", key="k"), await text(rig, "counted", number="+14155550124")
    deferred = await text(rig, "deferred")
    assert deferred.status == "deferred"
    rig.gateway.supervisor.cancel("outbox")
    rig.gateway.supervisor.cancel("shedding")  # so that the test sets the pace
    answers = []
    while shedder.shed < 200:  # contacts and counts are never shed, and would in time crowd out the rest
        answers += await burst(rig, keyed=False)
        rig.advance(MINUTE)
        while await shedder.turn() < 1000:
            pass
    assert {answer.status for answer in answers} == {"sent"}
    kept = [await is_logged(rig, each) for each in (counted, *answers[::20])]
    assert kept == sorted(kept)
    assert 4 <= kept.count(True) < len(kept) - 1
    assert await is_logged(rig, deferred)
    assert (await text(rig, "keyed", key="k")).body == keyed.body
    assert texts(rig.sandbox.sendblue).count("keyed") == 1
    assert (await text(rig, "again", number="+14155550124")).code == 429
    assert await rig.metric("sendgate_records_shed_total") == shedder.shed
    assert 0.7 < await rig.metric("sendgate_store_used_ratio") < 0.9


async def test_a_full_store_says_so_and_still_takes_opt_outs_and_drains_its_outbox(small):
    rig = small
    assert [(await text(rig, content)).status for content in "ab"] == ["sent", "deferred"]
    await fill(rig)
    await rig.restart()
    await fill(rig)
    refused = await text(rig, "c", number="+14155550199")
    assert (refused.code, refused.status, refused.policy) == (503, "rejected", "store")
    assert (await rig.admin("GET", "/readyz")).json == {"status": "the store is full"}
    assert await rig.metric("sendgate_store_up") == 0

    stop = rig.sandbox.sendblue.receive("+14155550150", "+15555550100", "STOP")
    hook = await rig.request("POST", "/_sendgate/webhooks/imessage", headers=stop.headers, data=stop.body)
    by_operator = await rig.admin("POST", "/api/people/+14155550151/opt-out", json={"reason": "By phone"})
    assert (hook.code, by_operator.code) == (200, 200)
    rig.advance(HOUR + MINUTE)
    await until(lambda: "b" in texts(rig.sandbox.sendblue))
    assert rig.gateway.shedder.shed <= 2

    rig.grow()
    await until_ready(rig)
    assert await rig.metric("sendgate_store_up") == 1
    numbers = ("+14155550150", "+14155550151", "+14155550152")
    assert [(await text(rig, "d", number=each)).code for each in numbers] == [403, 403, 200]


async def test_a_full_store_recovers_by_itself_once_its_keys_have_run_out(small):
    await fill(small)
    small.advance(DAY + HOUR)
    await until_ready(small)
    assert (await text(small, "a")).status == "sent"
