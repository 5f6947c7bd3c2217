import asyncio
import gzip
import json

import pytest
from yarl import URL

from tests.support.calls import APP, AUTH, push_request
from tests.support.files import file
from tests.support.fleet import until_ready
from tests.support.rig import until

BODY = push_request("a")[3]


async def post(rig, path="/push/notifications", body=BODY, **headers):
    async with rig.http.post(
        URL(rig.url + path, encoded=True), data=body, headers=AUTH | headers
    ) as response:
        return response.status, await response.json()


async def test_another_spelling_of_a_send_meets_the_same_policies(rig):
    await rig.start(file("once: {rate: {max: 1, window: 1h}, per: account}"))
    await post(rig)
    paths = [
        "//notifications",
        "/notifications/",
        "/%6Eotifications",
        "/api/v1/notifications",
        "/x/../notifications",
        "/Notifications.json",
        "/notifications?c=push",
    ]
    answers = [await post(rig, "/push" + path) for path in paths] + [
        await post(rig, body=gzip.compress(BODY), **{"Content-Encoding": "gzip"}),
        await post(rig, body=BODY.replace(APP.encode(), APP.upper().encode())),
        await post(rig, body=BODY.replace(b"{", b'{"app_id": "%b", ' % APP.encode(), 1)),
    ]
    assert [status for status, _ in answers] == [429] * 10
    assert len(rig.sandbox.onesignal.requests) == 1


async def test_a_gzip_send_reaches_the_provider_with_its_key(rig):
    await rig.start(file())
    await post(rig, body=gzip.compress(BODY), **{"Content-Encoding": "gzip"})
    assert "idempotency_key" in json.loads(gzip.decompress(rig.sandbox.onesignal.requests[0].body))


@pytest.mark.parametrize(
    ("body", "headers", "complaint"),
    [
        (b'{"app_id": ', {}, "not JSON: Expecting value at line 1, column 12"),
        (b"[]", {}, "must be a JSON object"),
        (BODY.replace(b"{", b'{"app_id": "other", ', 1), {}, "app_id is repeated with different values"),
        (b'{"a":' + b"[" * 100_000, {}, "nested more than 64 deep"),
        (BODY, {"Content-Encoding": "gzip"}, "not valid gzip"),
        (BODY, {"Content-Encoding": "br"}, "not valid br"),
        (BODY, {"Content-Encoding": "lzma"}, "other than gzip, deflate, br and zstd"),
        (BODY, {"Content-Encoding": "br," * 5}, "more than 4 encodings"),
        (BODY, {"Idempotency-Key": "k" * 256}, "longer than 255"),
        (BODY, {"Sendgate-Campaign": "c" * 201}, "longer than 200"),
    ],
    ids=range(10),
)
async def test_a_send_that_cannot_be_read_is_refused_in_the_providers_shape(rig, body, headers, complaint):
    await rig.start(file())
    status, answer = await post(rig, body=body, **headers)
    assert (status, len(rig.sandbox.onesignal.requests)) == (400, 0)
    assert complaint in answer["errors"][0]


async def test_callers_past_the_limit_are_refused_while_the_others_still_wait(rig):
    await rig.start(
        file("pace: {rate: {max: 1, window: 1m}, on_limit: {wait: 1h}}", top="limits: {callers: 3}")
    )
    await rig.push("first")
    waiting = [asyncio.create_task(rig.push(f"user-{n}")) for n in range(3)]
    await until(lambda: len(rig.gateway.room) == 3)
    refused = await rig.push("late")
    assert (refused.code, refused.status, refused.headers["Retry-After"]) == (503, "rejected", "1")
    assert await rig.metric("sendgate_waiting_requests") == 3
    for task in waiting:
        task.cancel()
    await until(lambda: not rig.gateway.room.queues)


async def test_an_upstream_that_is_full_of_callers_stops_neither_another_nor_its_own_webhooks(rig):
    await rig.start("""
        limits: {callers: 1}
        upstreams:
          push:
            provider: onesignal
            url: ${SANDBOX}/onesignal
            webhook: {secret: a-long-enough-secret}
            policies: {pace: {rate: {max: 1, window: 1m}, on_limit: {wait: 1h}}}
          other: {provider: onesignal, url: "${SANDBOX}/onesignal"}
    """)
    await rig.push("first")
    waiting = asyncio.create_task(rig.push("second"))
    await until(lambda: len(rig.gateway.room))
    assert (await rig.push("third")).code == 503
    assert (await post(rig, "/other/notifications"))[0] == 200
    assert (await post(rig, "/_sendgate/webhooks/push"))[0] == 401
    waiting.cancel()


async def test_a_full_disk_never_acknowledges(rig):
    await rig.start(file("cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 1d}}"))
    await rig.push("a")
    db = rig.gateway.store._db
    db.execute("PRAGMA max_page_count = 1")
    answer = await rig.push("a", text="x" * 100_000)
    assert (answer.code, answer.status) == (503, "rejected")
    db.execute("PRAGMA max_page_count = 100000")
    await until_ready(rig)
    assert (await rig.push("a", text="x" * 100_000)).status == "deferred"
