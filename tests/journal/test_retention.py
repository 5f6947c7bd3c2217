"""`outbox.sent_retention`, and all that still needs a sent message."""

import json
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from gateway import keys
from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.config import ConfigError, parse
from gateway.journal.retention import listed_until
from gateway.message.ids import id_start
from gateway.message.record import DEFERRED, SENT
from gateway.providers.facts import Receipt
from tests.support.calls import APP, AUTH
from tests.support.clocks import START
from tests.support.files import file
from tests.support.rig import policy_file
from tests.support.texting import ANN, KEYS, message
from tests.support.virtual import virtual

BRIEF = "outbox: {sent_retention: 10m}"
DAILY = "daily: {quota: {max: 1, window: 24h}, per: person}"


async def is_kept_for(world, answer, span):
    await world.sleep(span - MINUTE)
    was_kept = await world.message(answer.id)
    await world.sleep(2 * MINUTE)
    return was_kept and not await world.message(answer.id)


def about(world, answer, method, headers=AUTH):
    return world.request("push", method, f"/notifications/{answer.json['id']}?app_id={APP}", headers)


@virtual
async def test_by_default_a_sent_message_is_kept_as_long_as_any(world):
    await world.start(file(top="outbox: {retention: 3h}"))
    assert await is_kept_for(world, await world.push("a"), 3 * HOUR)


@pytest.mark.parametrize(
    ("status", "store_format", "kept", "listed"),
    [
        (SENT, 2, DAY + 250, DAY),
        (SENT, 2, DAY, DAY),
        (SENT, 2, 90 * SECOND, 90 * SECOND),
        (SENT, 1, DAY + 250, DAY + 250),
        (DEFERRED, 2, DAY + 250, DAY + 250),
    ],
)
def test_a_sent_message_is_listed_for_whole_minutes_from_its_arrival(status, store_format, kept, listed):
    record = SimpleNamespace(id=id_start(START + 7), status=status, expires=START + 7 + kept)
    assert listed_until(record, store_format) == START + 7 + listed


@virtual
async def test_a_sent_message_goes_early_and_leaves_its_counts_and_the_other_statuses(world):
    await world.start(file(DAILY, top=BRIEF))
    sent, rejected = await world.push("a"), await world.push("a")
    assert await is_kept_for(world, sent, 10 * MINUTE)
    assert await world.gateway.store.count(keys.log("push", "sent")) == 0
    assert (await world.message(rejected.id)).expires == START + 7 * DAY
    assert (await world.push("a")).status == "rejected"


@pytest.mark.parametrize(
    ("upstream", "options", "after"),
    [("", {"key": "k"}, DAY - SECOND), ("idempotency: {dedupe_window: 1h}", {}, HOUR - SECOND)],
)
@virtual
async def test_a_repeat_is_still_recognised(world, upstream, options, after):
    await world.start(file(upstream=upstream, top="outbox: {sent_retention: 1s}"))
    await world.push("a", **options)
    await world.sleep(after)
    assert (await world.push("a", **options)).status == "replayed"


@virtual
async def test_a_scheduled_message_is_still_refunded_when_it_is_cancelled(world):
    await world.start(file(DAILY, top=BRIEF))
    later = datetime.fromtimestamp((START + 10 * DAY) / 1000, UTC).isoformat()
    scheduled = await world.push("a", send_after=later)
    await world.sleep(9 * DAY)
    assert (await about(world, scheduled, "DELETE")).code == 200
    assert (await world.push("a", send_after=later)).status == "sent"


@virtual
async def test_a_message_that_was_deferred_is_still_known_by_the_id_that_its_caller_has(world):
    await world.start(
        file("cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 2h}}", top=BRIEF)
    )
    _, deferred = await world.push("a"), await world.push("a")
    await world.sleep(2 * DAY)
    assert (await world.message(deferred.id)).status == "sent"
    assert (await about(world, deferred, "GET")).code == 200


@virtual
async def test_another_client_cannot_view_a_message_whose_record_has_gone(world):
    clients = "clients: {shop: {token: shop-token}, blog: {token: blog-token}}"
    await world.start(file(upstream="credentials: {secret: real-key}", top=f"{BRIEF}\n{clients}"))
    shop, blog = ({"Authorization": f"Key {name}-token"} for name in ("shop", "blog"))
    sent = await world.push("a", headers=shop)
    assert await is_kept_for(world, sent, 10 * MINUTE)
    assert [(await about(world, sent, "GET", each)).code for each in (blog, shop)] == [404, 200]


@pytest.mark.parametrize(("state", "span"), [("delivered", 10 * MINUTE), ("undelivered", 7 * DAY)])
@virtual
async def test_an_undelivered_message_needs_attention_after_all(world, state, span):
    await world.start(file(upstream="webhook: {secret: sandbox-secret}", top=BRIEF))
    sent, store, journal = await world.push("a"), world.gateway.store, world.gateway.journal
    await store.transact(lambda tx: journal.receive(tx, "push", Receipt(sent.json["id"], state)))
    await world.sleep(span - MINUTE)
    assert (await store.transact(lambda tx: journal.find(tx, "push", sent.json["id"]))).receipt == state
    assert await store.members(keys.log("push", "sent"), limit=2) == [sent.id]
    await world.sleep(2 * MINUTE)
    assert not await world.message(sent.id)


@virtual
async def test_a_search_still_knows_which_of_the_providers_messages_are_accounted_for(world):
    await world.start(f"{BRIEF}\nupstreams: {{sms: {{provider: sendblue, retry: {{unknown: verify}}}}}}")
    sent = await world.request("sms", "POST", "/api/send-message", KEYS, json.dumps(message(ANN)).encode())
    assert (await world.message(sent.id)).expires == START + 7 * DAY


def test_it_cannot_be_the_longer_of_the_two():
    with pytest.raises(ConfigError, match="cannot be longer than `retention`, which is 7d"):
        parse(policy_file(file(top="outbox: {sent_retention: 8d}")), Path("f.yaml"), {"SANDBOX": "http://a"})
