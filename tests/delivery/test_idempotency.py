import asyncio
import json
import uuid
from functools import partial

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND
from gateway.delivery.ports import Caller
from gateway.wire import Headers, Request
from tests.support.calls import APP, AUTH
from tests.support.files import file
from tests.support.texting import ANN, KEYS, message
from tests.support.virtual import virtual

KEY = "0b9d3a54-51a5-4a5b-9c65-6a1f0d7c2e11"
SENDBLUE = "upstreams: {sms: {provider: sendblue, %s}}"


def text(world, retry=0):
    headers = {"sb-api-key-id": "a", "sb-api-secret-key": "b", "x-stainless-retry-count": str(retry)}
    body = {"number": "+14155550123", "from_number": "+15555550100", "content": "ok"}
    return world.request("sms", "POST", "/api/send-message", headers, json.dumps(body).encode())


@pytest.mark.parametrize("keyed", [{"key": "order-1"}, {"idempotency_key": KEY}, {"external_id": KEY}])
@virtual
async def test_a_keyed_repeat_gets_the_first_answer_and_is_not_charged(world, keyed):
    await world.start(file("cap: {quota: {max: 1, window: 1h}, per: person}"))
    first, second = await world.push("a", **keyed), await world.push("a", **keyed)
    assert (second.status, second.headers["Idempotent-Replayed"]) == ("replayed", "true")
    assert (second.code, second.body, second.id) == (first.code, first.body, first.id)
    assert len(world.onesignal.requests) == 1


@virtual
async def test_a_key_may_be_quoted_and_becomes_a_version_4_uuid_for_the_provider(world):
    await world.start(file())
    await world.push("a", key="order-1")
    assert (await world.push("a", key='"order-1"')).status == "replayed"
    assert uuid.UUID(world.onesignal.deliveries[0].key).version == 4


@virtual
async def test_the_callers_own_provider_key_passes_untouched(world):
    await world.start(file())
    await world.push("a", key="order-1", idempotency_key=KEY)
    assert world.onesignal.deliveries[0].key == KEY


@virtual
async def test_the_same_key_with_another_body_is_a_conflict(world):
    await world.start(file())
    await world.push("a", key="k")
    answer = await world.push("b", key="k")
    assert (answer.code, answer.status, len(world.onesignal.requests)) == (422, "rejected", 1)


@virtual
async def test_keys_belong_to_a_credential_and_expire(world):
    await world.start(file(upstream="idempotency: {keep: 1h}"))
    await world.push("a", key="k")
    assert (await world.push("a", key="k", headers={"Authorization": "Key another"})).status == "sent"
    await world.sleep(HOUR)
    assert (await world.push("b", key="k")).status == "sent"
    assert len(world.onesignal.deliveries) == 3


@virtual
async def test_a_send_whose_repeat_could_not_be_recognised_leaves_no_claim(world):
    await world.start(file())
    rows = world.gateway.store._db.execute
    await world.push("a")
    await world.push("a", key="k")
    assert rows("SELECT count(*) FROM records WHERE key LIKE 'repeat:%'").get == 1


@virtual
async def test_a_key_outlives_a_shorter_retention(world):
    await world.start(file(top="outbox: {retention: 1m}"))
    await world.push("a", key="k")
    await world.sleep(DAY - SECOND)
    assert (await world.push("a", key="k")).status == "replayed"


@virtual
async def test_concurrent_duplicates_wait_for_the_first_even_while_it_waits_itself(world):
    await world.start(file("pace: {rate: {max: 1, window: 1s}, on_limit: {wait: 2s}}"))
    world.onesignal.faults.update(latency=0.5)
    await world.push("before")
    answers = await asyncio.gather(*(world.push("a", key="k") for _ in range(20)))
    assert sorted(answer.status for answer in answers) == ["replayed"] * 19 + ["sent"]
    assert len(world.onesignal.requests) == 2


@virtual
async def test_neither_a_rejection_nor_a_certain_failure_uses_a_key_up(world):
    await world.start(file("promos: {deny: x, match: {class: promo}}"))
    assert (await world.push("a", key="k", headers={"Sendgate-Class": "promo"})).status == "rejected"
    assert (await world.push("a", key="k", included_segments=["All"])).status == "failed"
    assert (await world.push("a", key="k")).status == "sent"


@virtual
async def test_people_do_say_ok_twice_unless_a_dedupe_window_is_set(world):
    await world.start(file())
    assert [(await world.push("a")).status for _ in range(2)] == ["sent", "sent"]
    await world.reload(file(upstream="idempotency: {dedupe_window: 10m}"))
    await world.push("b")
    await world.sleep(9 * MINUTE)
    assert (await world.push("b")).status == "replayed"
    await world.sleep(MINUTE)
    assert (await world.push("b")).status == "sent"


@pytest.mark.parametrize("pause", [10, 5 * SECOND])
@virtual
async def test_the_retry_of_a_caller_who_hung_up_is_a_repeat_and_the_one_after_is_not(world, pause):
    await world.start(file())
    world.onesignal.faults.update(latency=2)
    impatient = asyncio.create_task(world.push("a"))
    await world.sleep(SECOND)
    impatient.cancel()
    await world.sleep(pause)
    assert (await world.push("a")).status == "replayed"
    assert (await world.push("a")).status == "sent"
    assert [message.status for message in world.ends] == ["sent", "sent"]


@virtual
async def test_a_retry_that_took_over_from_a_failure_is_itself_what_the_next_retry_repeats(world):
    await world.start(file(upstream="retry: {attempts: 2, backoff: {fixed: 2s}}"))
    world.refuses_connections = True
    for patience in (SECOND, 2 * SECOND):  # the first fails while the second waits for it
        impatient = asyncio.create_task(world.push("a"))
        await world.sleep(patience)
        impatient.cancel()
        await world.sleep(10)
    world.refuses_connections = False
    await world.sleep(5 * SECOND)
    assert [message.status for message in world.ends] == ["failed", "sent"]
    assert (await world.push("a")).status == "replayed"
    assert len(world.onesignal.deliveries) == 1


@pytest.mark.parametrize("turns", range(1, 5))
@virtual
async def test_a_retry_that_hangs_up_while_it_is_judged_leaves_the_next_a_repeat(world, turns):
    await world.start(file())
    world.onesignal.faults.update(latency=2)
    for patience in ([1], [0] * turns):
        impatient = asyncio.create_task(world.push("a"))
        for seconds in patience:
            await asyncio.sleep(seconds)
        impatient.cancel()
        await world.sleep(10)
    assert (await world.push("a")).status == "replayed"
    assert len(world.onesignal.deliveries) == 1


@pytest.mark.parametrize("keyed", [{}, {"key": "k"}])
@virtual
async def test_repeating_an_unknown_message_resumes_it_under_the_same_key(world, keyed):
    await world.start(
        file("cap: {quota: {max: 1, window: 1h}, per: person}", upstream="retry: {attempts: 1}")
    )
    world.onesignal.faults.script("drop_after")
    first, second = await world.push("a", **keyed), await world.push("a", **keyed)
    assert (first.status, second.status, second.id, second.attempts) == ("unknown", "sent", first.id, 2)
    assert len(world.onesignal.deliveries) == 1


@virtual
async def test_an_unknown_message_resumes_with_the_recipients_it_was_sent_to(world):
    await world.start(
        file("cap: {quota: {max: 1, window: 1m}, per: person}", upstream="retry: {attempts: 1}")
    )
    await world.push("a")
    world.onesignal.faults.script("drop_before")
    await world.push("a", "b", key="k")
    await world.sleep(2 * MINUTE)
    await world.push("a", "b", key="k")
    assert world.onesignal.requests[1].body == world.onesignal.requests[2].body


@virtual
async def test_without_provider_keys_an_unknown_message_stays_unknown(world):
    await world.start(SENDBLUE % "")
    world.sendblue.faults.script("error_after")
    assert [(await text(world)).status for _ in range(3)] == ["unknown"] * 3
    assert len(world.sendblue.requests) == 1
    await world.sleep(2 * MINUTE)
    assert (await text(world)).status == "sent"


@pytest.mark.parametrize(("marker", "then"), [("0", "sent"), ("1", "replayed")])
@virtual
async def test_a_request_abandoned_before_it_was_judged_passes_on_what_it_was(world, marker, then):
    def ok(retries):
        headers = Headers(KEYS | {"X-Stainless-Retry-Count": retries})
        return Request("POST", "/api/send-message", "", headers, json.dumps(message(ANN)).encode())

    await world.start(SENDBLUE % "")
    handle = partial(world.gateway.reception.handle, world.gateway.upstreams["sms"])
    assert (await handle(ok("0"), Caller())).status == "sent"
    assert (await handle(ok(marker), Caller(is_gone=True))).status == "rejected"
    await world.sleep(SECOND)
    assert (await handle(ok("2"), Caller())).status == then


@virtual
async def test_an_operator_can_prefer_duplicates_to_gaps(world):
    await world.start(SENDBLUE % "retry: {unknown: resend}")
    world.sendblue.faults.script("error_after")
    assert ((await text(world)).status, len(world.sendblue.deliveries)) == ("sent", 2)


@virtual
async def test_an_sdks_retry_is_a_repeat_of_the_latest_identical_request_only(world):
    await world.start(SENDBLUE % "policies: {slow: {rate: {max: 1, window: 1s}}}")
    assert [(await text(world, retry)).status for retry in (0, 1, 0)] == ["sent", "replayed", "rejected"]
    await world.sleep(SECOND)
    assert (await text(world, retry=1)).status == "sent"


@virtual
async def test_each_custom_event_gets_its_own_key_and_keeps_it_across_retries(world):
    await world.start(file())
    world.onesignal.faults.script("error_after")
    events = [{"name": "paid", "external_id": "a"}] * 2 + [
        {"name": "x", "external_id": "b", "idempotency_key": KEY}
    ]
    answer = await world.request(
        "push", "POST", f"/apps/{APP}/custom_events", AUTH, json.dumps({"events": events}).encode()
    )
    keys = [event.key for event in world.onesignal.events]
    assert (answer.attempts, len(keys), len(set(keys)), keys[2]) == (2, 3, 3, KEY)
