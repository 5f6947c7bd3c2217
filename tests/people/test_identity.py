import asyncio
import json
from contextlib import closing
from urllib.parse import quote

import apsw
import pytest

from gateway import keys
from gateway.clock import DAY, SECOND
from gateway.people import erasure
from gateway.providers.facts import Replied
from gateway.store.base import StoreUnavailable
from tests.support.calls import APP, AUTH
from tests.support.onesignal import ANN, ANNS_EMAIL, USERS, create_user, email, phone, policy, sms, start
from tests.support.texting import KEYS, LINE, message
from tests.support.virtual import virtual

CAPS = """\
  imessage: {provider: sendblue, url: "${SANDBOX}/sendblue"}
policies:
  cap: {quota: {max: 2, window: 24h}, per: person, on_limit: {defer: 48h}}
  nagging: {match: {upstream: imessage}, follow_up: {max: 5}, per: recipient}
  cold: {match: {upstream: imessage}, quota: {max: 9, window: 1h}, unless: {replied_within: 24h}}
"""


async def with_ann(rig):
    """She has replied once, been sent one iMessage and one push, and opted out of email."""
    await rig.start(policy(more=CAPS))
    user = {"identity": {"external_id": "ann"}, "subscriptions": [phone(), sms(), email(enabled=False)]}
    await rig.request("POST", f"/push{USERS}", json=user, headers=AUTH)
    gateway = rig.gateway
    await gateway.learning.learn(
        gateway.upstreams["imessage"], "", [Replied(ANN, LINE, gateway.clock.now() - 10 * SECOND)]
    )
    sent = [await rig.request("POST", "/imessage/api/send-message", json=message(ANN), headers=KEYS)]
    sent.append(await rig.push("ann", "bob"))
    assert [answer.status for answer in sent] == ["sent"] * 2


async def person(rig, address, method="GET"):
    answer = await rig.admin(method, f"/api/people/{quote(address, safe='')}")
    assert answer.code == 200, answer.body
    return answer.json


async def test_any_address_in_any_spelling_finds_the_whole_person(rig_on_each_store):
    await with_ann(rig := rig_on_each_store)
    ann = await person(rig, "(415) 555-0123")
    assert {ANN, ANNS_EMAIL, "external_id:ann"} < set(ann["addresses"])
    assert ANNS_EMAIL in [each["address"] for each in ann["opt_outs"]]
    assert ann["lines"] == [{"address": ANN, "upstream": "imessage", "line": LINE}]
    assert [window["policy"] for each in ann["conversations"] for window in each["windows"]] == ["cold"]
    assert [(each["policy"], each["used"], each["left"]) for each in ann["streaks"]] == [("nagging", 1, 4)]
    assert [(each["used"], each["left"]) for each in ann["caps"] if each["policy"] == "cap"] == [(2, 0)]
    for other in ("ann", "external_id:ann", "ANN@example.com", ann["subscriptions"][0]["id"].upper()):
        assert (await person(rig, other))["subscriptions"] == ann["subscriptions"]
    assert not (await person(rig, "nobody"))["known"]
    assert (await rig.admin("GET", f"/api/people/{'x' * 1001}")).code == 400


async def test_erasure_keeps_nothing_but_the_opt_out(rig_on_each_store):
    await with_ann(rig := rig_on_each_store)
    linked = (await person(rig, ANN))["address_count"]
    erased = await person(rig, ANN, "DELETE")
    assert erased["addresses"] == linked
    assert (erased["messages"], erased["cancelled"], erased["kept"]) == (2, 0, [])
    assert not (await person(rig, ANN))["known"]
    assert not (await person(rig, "ann"))["known"]
    remains = await person(rig, ANNS_EMAIL)
    assert (remains["opted_out"], remains["addresses"], remains["subscriptions"]) == (True, [ANNS_EMAIL], [])
    assert (await rig.push(email_to=[ANNS_EMAIL])).code == 403
    assert [each["used"] for each in (await person(rig, "bob"))["caps"] if each["policy"] == "cap"] == [1]


async def test_no_record_names_a_person_in_clear_or_after_erasure_at_all(rig, tmp_path):
    def traces(*, unsealed):
        with closing(apsw.Connection(str(tmp_path / "sendgate.db"))) as db:
            tables = [name for (name,) in db.execute("select name from sqlite_master where type = 'table'")]
            cells = [cell for table in tables for row in db.execute(f"select * from {table}") for cell in row]
        found = set()
        for cell in cells:
            content = cell if isinstance(cell, bytes) else str(cell).encode()
            try:
                content = rig.gateway.vault.unseal(content) if unsealed else content
            except (StoreUnavailable, ValueError):
                continue
            found |= {
                each for each in (ANN, ANNS_EMAIL, "external_id:ann", '"ann"') if each.encode() in content
            }
        return found

    await with_ann(rig)
    assert (await rig.push("ann")).status == "deferred"
    assert not traces(unsealed=False)
    assert len(traces(unsealed=True)) == 4
    await person(rig, "ann", "DELETE")
    assert not traces(unsealed=True)


@virtual
async def test_erasure_cancels_what_waits_for_the_person_alone_and_loses_nobody_else(world):
    await start(world, more=CAPS)
    for _ in range(2):
        await world.push("ann", "bob")
    shared, alone = await world.push("ann", "bob", text="Both"), await world.push("ann", text="Alone")
    assert shared.status == alone.status == "deferred"
    erased = await world.gateway.erasure.erase("ann")
    assert (erased.messages, erased.cancelled) == (4, 1)
    assert await world.gateway.store.get(keys.request(alone.id)) is None
    await world.sleep(DAY - SECOND)
    assert len(world.onesignal.deliveries) == 2  # the other's cap still holds
    await world.sleep(DAY)
    assert [(each.text, each.recipients) for each in world.onesignal.deliveries[2:]] == [("Both", ("bob",))]
    assert (await world.message(alone.id)).status == "cancelled"


@virtual
async def test_a_repeat_of_an_erased_message_is_still_not_sent_twice(world):
    await start(world)
    first = await world.push("ann", key="once")
    await world.gateway.erasure.erase("ann")
    again = await world.push("ann", key="once")
    assert (again.status, again.json["id"]) == ("replayed", first.json["id"])


@virtual
async def test_erasure_waits_for_a_send_in_flight_or_refuses(world):
    await start(world)
    world.onesignal.faults.update(latency=15)
    sending = asyncio.create_task(world.push("ann"))
    await world.sleep(SECOND)
    with pytest.raises(erasure.StillSending):
        await world.gateway.erasure.erase("ann")
    assert (await world.gateway.erasure.erase("ann")).messages == 1
    assert (await world.message((await sending).id)).recipients == []


@virtual
async def test_an_unsent_request_that_cannot_be_divided_is_kept_and_reported(world):
    await start(
        world, "subscribers: 1000, policies: {events: {rate: {max: 1, window: 1h}, on_limit: {defer: 2h}}}"
    )
    body = json.dumps({"events": [{"name": "paid", "external_id": name} for name in ("ann", "bob")]}).encode()
    _, waiting = [await world.request("push", "POST", f"/apps/{APP}/custom_events", AUTH, body) for _ in "12"]
    assert (await world.gateway.erasure.erase("ann")).kept == [waiting.id]
    await world.sleep(DAY)
    assert (await world.message(waiting.id)).status == "sent"
    assert (await world.gateway.erasure.erase("ann")).messages == 1


@virtual
async def test_tags_of_an_address_take_in_the_rest_of_the_person_only_when_asked(world):
    await start(world)
    await create_user(world, "ann", sms())
    number = world.gateway.vault.tag(ANN)
    assert number in await world.gateway.lookup.tags_of("415-555-0123", whole_person=False)
    assert number not in await world.gateway.lookup.tags_of("ann", whole_person=False)
    assert number in await world.gateway.lookup.tags_of("ann", whole_person=True)


@virtual
async def test_an_unknown_message_is_not_resumed_once_its_recipient_is_erased(world):
    await start(world, "subscribers: 1000, retry: {attempts: 1}")
    world.onesignal.faults.update(upcoming=["drop_before"])
    assert (await world.push("ann", key="once")).status == "unknown"
    await world.gateway.erasure.erase("ann")
    assert (await world.push("ann", key="once")).status == "unknown"
    assert not world.onesignal.deliveries


async def test_an_address_known_only_by_its_hash_is_counted(rig):
    await rig.start(
        policy("subscribers: 1000") + '  cio: {provider: customerio, url: "${SANDBOX}/customerio"}\n'
    )
    body = {"to": ANNS_EMAIL, "identifiers": {"id": "ann"}, "transactional_message_id": 1}
    headers = {"Authorization": "Bearer key", "Content-Type": "application/json"}
    await rig.request("POST", "/cio/v1/send/email", json=body, headers=headers)
    ann = await person(rig, ANNS_EMAIL)
    assert (ann["addresses"], ann["address_count"]) == ([ANNS_EMAIL], 2)
