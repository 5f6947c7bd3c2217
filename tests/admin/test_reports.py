"""Policies, campaigns, the overview, and the description of the API."""

import asyncio
from collections import Counter

from gateway.admin import app, census, gauges
from gateway.clock import SECOND, rfc3339
from gateway.store.sqlite import SqliteStore
from tests.support.api import CAPPED, call, get, marketing, promote, text
from tests.support.rig import until


async def test_a_policy_comes_with_its_words_its_fullest_counts_and_its_decisions(rig_on_each_store):
    gate = await rig_on_each_store.start(
        CAPPED + "  trial: {quota: {max: 1, window: 1h, count: requests}, per: campaign, shadow: true}\n"
    )
    await promote(gate, "strict", "annabel")
    await promote(gate, "strict", "bob")
    refused = await promote(gate, "strict", "annabel")
    cap, trial = (await get(gate, "/api/policies"))["policies"]
    assert cap["summary"].startswith("At most 1 message per person in any")
    assert (cap["max"], cap["kind"]) == (1, "quota")
    assert cap["decisions"] == {"allowed": 2, "rejected": 1}
    full = {"per": {"person": "external_id:ann…"}, "used": 1, "max": 1, "frees_at": rfc3339(refused.retry_at)}
    assert full in cap["fullest"]
    assert (trial["shadow"], trial["decisions"]) == (True, {"allowed": 1, "shadow": 2})
    assert [(each["per"], each["used"]) for each in trial["fullest"]] == [({"campaign": "strict"}, 2)]


async def test_campaigns_with_messages_held_back_come_first(gate):
    await gate.push("ann", headers={"Sendgate-Campaign": "a receipt"})
    for campaign in ("zebra: 50% off", "zebra: 50% off", "zebra: 50% off", "patient"):
        await promote(gate, campaign, "ann")
    assert (await get(gate, "/api/campaigns"))["campaigns"] == [
        {"name": "zebra: 50% off", "policies": ["cap"], "undeliverable": 2, "deferred": 0},
        {"name": "patient", "policies": ["cap"], "undeliverable": 0, "deferred": 1},
        {"name": "a receipt", "policies": [], "undeliverable": 0, "deferred": 0},
    ]
    found = await get(gate, "/api/campaigns", search="EI")
    assert ([each["name"] for each in found["campaigns"]], found["more"]) == (["a receipt"], False)
    assert (await get(gate, "/api/campaigns", limit=2))["more"]


async def test_the_overview_counts_the_log_and_recent_traffic(rig_on_each_store):
    gate = await rig_on_each_store.start(CAPPED)
    for campaign, user in (("a", "ann"), ("a", "bob"), ("a", "cy"), ("a", "ann"), ("strict", "ann")):
        await promote(gate, campaign, user)
    overview = await get(gate, "/api/overview")
    traffic = sum((Counter(step["requests"]) for step in overview["traffic"]["steps"]), Counter())
    assert traffic == {"sent": 3, "undeliverable": 1, "rejected": 1}
    assert (overview["undeliverable_share"], overview["upstreams"][0]["attempts"]) == (0.25, {"sent": 3})


async def test_only_a_large_count_is_served_late_and_is_made_again_meanwhile(rig, monkeypatch):
    monkeypatch.setattr(census, "LARGE", 2)
    await rig.start(CAPPED)

    async def sent_after_one_more(wait=0):
        await rig.push("ann")
        rig.advance(wait)
        return (await get(rig, "/api/overview"))["messages"]["sent"]

    async def is_recounted():
        return (await get(rig, "/api/overview"))["messages"]["sent"] == 3

    assert [await sent_after_one_more(), await sent_after_one_more()] == [1, 2]
    assert await sent_after_one_more(6 * SECOND) == 2
    await until(is_recounted)


async def test_the_log_is_counted_before_anybody_looks(rig, monkeypatch):
    counted, count = [], SqliteStore.count
    monkeypatch.setattr(SqliteStore, "count", lambda store, key: counted.append(key) or count(store, key))
    await rig.start(CAPPED)
    await until(lambda: "log:push:sent" in counted)


async def test_an_upstream_whose_breaker_is_open_is_failing(rig):
    await rig.start(
        CAPPED.replace('/onesignal"', '/onesignal", breaker: {failures: 1}, retry: {attempts: 1}')
    )
    rig.sandbox.onesignal.faults.script("error_before")
    await rig.push("ann")
    assert [each["health"] for each in (await get(rig, "/api/overview"))["upstreams"]] == ["failing", "ok"]


async def test_a_failed_reload_is_shown_until_one_succeeds(rig):
    await rig.start(CAPPED)
    await rig.reload(CAPPED.replace("quota", "qouta"))
    reload = (await get(rig, "/api/status"))["reload"]
    assert reload["failed_at"] and "qouta" in reload["error"]
    await rig.reload(CAPPED)
    assert (await get(rig, "/api/status"))["reload"]["error"] is None


async def test_the_description_has_every_route_and_no_other(rig):
    service = (await rig.start(CAPPED)).service
    parts = service.metrics, service.state, service.audit, service.history, service.attribution
    routes = app.create(service.gateway, *parts).router.routes()
    served = {(route.method.lower(), route.resource.canonical) for route in routes if route.method != "HEAD"}
    paths = (await get(rig, "/api/openapi.json"))["paths"]
    described = {(method, path) for path in paths for method in paths[path]}
    assert described == {each for each in served if not each[1].startswith("/console/")} - {("get", "/")}


async def test_the_description_has_every_query_parameter_and_no_other(rig):
    await rig.start(CAPPED)
    paths = (await get(rig, "/api/openapi.json"))["paths"]
    for path in ("/api/messages", "/api/messages.csv", "/api/campaigns", "/api/usage", "/api/history"):
        taken = (await get(rig, path, 400, zzz="1"))["error"].partition("choose from ")[2].split(", ")
        assert taken == sorted(parameter["name"] for parameter in paths[path]["get"]["parameters"])


async def test_a_person_and_their_erasure_are_as_described(gate):
    await text(gate, "+14155550123", marketing("spring"))
    assert (await get(gate, "/api/people/+14155550123"))["caps"][0]["left"] == 0
    assert (await call(gate, "DELETE", "/api/people/+14155550123"))["messages"] == 1


async def test_a_scrape_does_not_wait_for_a_slow_store(rig, monkeypatch):
    await rig.start(CAPPED)
    await rig.push("a")
    monkeypatch.setattr(gauges, "_SECONDS_FOR_THE_STORE", 0.01)
    monkeypatch.setattr(SqliteStore, "count", lambda store, key: answered.wait())
    answered = asyncio.Event()
    assert await rig.metric("sendgate_requests_total", status="sent") == 1
    answered.set()
