"""Reading the delivery log."""

import csv
import io

import pytest

from gateway.admin import delivery_log as log
from gateway.clock import DAY, HOUR
from tests.support.api import CAPPED, get, listed, marketing, post, promote, text
from tests.support.calls import APP, AUTH
from tests.support.rig import until


async def test_each_filter_finds_its_messages_newest_first(gate):
    sent = (await promote(gate, "spring", "ann")).id
    texted = (await text(gate, "+14155550123", marketing("spring"))).id
    dropped = (await promote(gate, "spring", "ann")).id
    deferred = (await promote(gate, "patient", "ann")).id
    rejected = (await promote(gate, "strict", "ann")).id
    other = (await gate.push("bob")).id

    assert await listed(gate) == [other, rejected, deferred, dropped, texted, sent]
    assert await listed(gate, status="", campaign="", cursor="") == await listed(gate)
    assert await listed(gate, status="Deferred, rejected") == [rejected, deferred]
    assert await listed(gate, upstream="text") == [texted]
    assert await listed(gate, campaign="spring") == [dropped, texted, sent]
    assert await listed(gate, campaign="spring", status="sent", upstream="push") == [sent]
    assert await listed(gate, policy="cap") == [rejected, deferred, dropped]
    assert await listed(gate, recipient="external_id:ann") == [rejected, deferred, dropped, sent]
    assert await listed(gate, person="external_id:ann", status="deferred") == [deferred]
    assert await listed(gate, person="external_id:ann", campaign="spring") == [dropped, sent]
    assert await listed(gate, person="nobody@example.com") == []


async def test_an_address_is_found_in_any_spelling(gate):
    texted = (await text(gate, "+14155550123")).id
    await text(gate, "+14155550124")
    for spelling in ("+14155550123", "(415) 555-0123", "tel:+1-415-555-0123", "14155550123"):
        assert await listed(gate, recipient=spelling) == [texted]
    unescaped = await gate.admin("GET", "/api/messages?recipient=+14155550123")
    assert [message["id"] for message in unescaped.json["messages"]] == [texted]


async def test_a_person_has_the_messages_to_all_their_addresses(gate):
    user = {"identity": {"external_id": "ann"}, "subscriptions": [{"type": "SMS", "token": "+14155550123"}]}
    assert (await gate.request("POST", f"/push/apps/{APP}/users", json=user, headers=AUTH)).status == "sent"
    pushed, texted = (await gate.push("ann")).id, (await text(gate, "+14155550123")).id
    assert await listed(gate, person="415 555 0123") == [texted, pushed]
    assert await listed(gate, recipient="415 555 0123") == [texted]


async def test_pages_neither_skip_nor_repeat_while_messages_arrive(gate):
    ids = [(await promote(gate, ("a", "patient", "strict")[n % 3], f"user{n % 4}")).id for n in range(12)]
    first = await get(gate, "/api/messages", limit=5)
    await gate.push("late")
    rest = await listed(gate, limit=5, cursor=first["next_cursor"])
    assert [message["id"] for message in first["messages"]] + rest == ids[::-1]
    assert (await get(gate, "/api/messages", limit=13))["next_cursor"] is None


async def test_a_page_gives_up_after_a_bounded_scan_and_says_where(gate, monkeypatch):
    monkeypatch.setattr(log, "MOST_SCANNED", 4)
    monkeypatch.setattr(log, "_BATCH", 2)
    await promote(gate, "spring", "ann")
    rare = (await promote(gate, "spring", "ann")).id
    common = [(await promote(gate, "summer", "ann")).id for _ in range(9)]
    both = {"policy": "cap", "campaign": "spring"}
    assert await get(gate, "/api/messages", **both) == {"messages": [], "next_cursor": common[-4]}
    assert await listed(gate, **both) == [rare]


async def test_a_message_is_found_under_the_policy_that_holds_it_now(gate):
    deferred = [(await promote(gate, "patient", "ann")).id for _ in range(2)][1]
    await post(gate, "/api/upstreams/push/pause")
    gate.advance(DAY + HOUR)
    assert await until(lambda: listed(gate, policy="push/paused")) == [deferred]
    assert await listed(gate, policy="cap") == []


async def test_the_log_outlives_an_upstream(gate):
    texted = (await text(gate, "+14155550123")).id
    await gate.reload('upstreams:\n  push: {provider: onesignal, url: "${SANDBOX}/onesignal"}')
    assert await listed(gate, upstream="text") == [texted]


async def test_a_message_shows_its_attempts(rig):
    await rig.start(CAPPED.replace('/onesignal"', '/onesignal", retry: {backoff: {fixed: 10ms}}'))
    rig.sandbox.onesignal.faults.script("error_before")
    message = await get(rig, f"/api/messages/{(await rig.push('ann')).id.upper()}")
    assert (message["status"], message["attempts"], message["recipients"]) == ("sent", 2, ["external_id:ann"])
    assert [step["event"] for step in message["timeline"]] == ["attempt", "attempt", "sent"]
    assert "500" in message["timeline"][0]["detail"]


async def test_nothing_shows_text_or_credentials_and_no_listing_a_whole_address(gate):
    for _ in range(2):
        kept = await promote(gate, "spring", "annabel", text="a private word")
    assert kept.status == "undeliverable"
    for path in ("messages", "messages.csv", "policies", "campaigns", "overview", f"messages/{kept.id}"):
        answer = await gate.admin("GET", f"/api/{path}")
        body = answer.body.decode()
        assert answer.code == 200
        assert "private word" not in body and "test-key" not in body
        assert ("annabel" in body) == path.endswith(kept.id)


@pytest.mark.parametrize(
    ("query", "says"),
    [
        ("status=undeliverabel", "did you mean `undeliverable`?"),
        ("campain=spring", "did you mean `campaign`?"),
        ("upstream=psuh", "did you mean `push`?"),
        ("status=sent&status=failed", "more than once"),
        ("limit=0", "from 1 to 200"),
        ("limit=²", "from 1 to 200"),
        ("cursor=2", "`next_cursor`"),
        ("person=a&recipient=b", "not both"),
    ],
)
async def test_a_bad_filter_is_refused_by_name(rig, query, says):
    await rig.start(CAPPED)
    answer = await rig.admin("GET", f"/api/messages?{query}")
    assert answer.code == 400 and says in answer.json["error"]


async def test_the_export_has_every_match_and_no_formula(gate, monkeypatch):
    monkeypatch.setattr(log, "_BATCH", 2)
    campaigns = {
        "=1+1": "'=1+1",
        "+1": "'+1",
        "-1": "'-1",
        "@SUM(A1)": "'@SUM(A1)",
        "a;=1+1": "a;'=1+1",
        'café, "quoted"': 'café, "quoted"',
        "a-b=c": "a-b=c",
    }
    for number, campaign in enumerate(campaigns):
        await promote(gate, campaign, f"user{number}")
    await promote(gate, "strict", "user0")
    answer = await gate.admin("GET", "/api/messages.csv?status=sent")
    rows = list(csv.DictReader(io.StringIO(answer.body.decode("utf-8-sig"))))
    assert [row["campaign"] for row in reversed(rows)] == list(campaigns.values())
