"""Authenticating and relaying webhooks, over real sockets."""

import asyncio
import hmac
from types import SimpleNamespace

import pytest
from aiohttp import web

from tests.support.texting import ANN, KEYS, LINE, SECRET, message, upstream

PATH = "/_sendgate/webhooks/imessage"


@pytest.fixture
async def app(aiohttp_server):
    app = SimpleNamespace(heard=[], status=201)

    async def hear(request):
        app.heard.append((request.raw_path, request.headers, await request.read()))
        return web.Response(status=app.status, body=b"thanks \xff", headers={"X-App": "1"})

    application = web.Application()
    application.router.add_post("/inbound", hear)
    app.server = await aiohttp_server(application, host="127.0.0.1")
    app.url = str(app.server.make_url("/inbound"))
    return app


@pytest.fixture
async def stop(rig_on_each_store, app):
    """The body of Ann's STOP, with a gateway that relays to the app."""
    rig = await rig_on_each_store.start(
        upstream(webhook={"secret": SECRET, "token": "t0ken", "forward_to": app.url})
    )
    return rig.sandbox.sendblue.receive(ANN, LINE, "STOP").body.replace(b",", b" ,\n", 1)


async def post(rig, body, headers=None, query=""):
    headers = {"sb-signing-secret": SECRET} if headers is None else headers
    return await rig.request("POST", PATH + query, data=body, headers=headers)


async def is_opted_out(rig):
    answer = await rig.request("POST", "/imessage/api/send-message", headers=KEYS, json=message(ANN))
    return answer.policy == "opt-out"


def signature(body, seconds, secret=SECRET):
    digest = hmac.new(secret.encode(), b"%d.%s" % (seconds, body), "sha256").hexdigest()
    return {"X-Sendblue-Signature": f"t={seconds},v1={digest}"}


async def test_a_webhook_is_recorded_and_relayed_unchanged_and_the_apps_answer_returned(rig, app, stop):
    answer = await post(rig, stop, {"sb-signing-secret": SECRET, "X-Other": "kept"}, "?a=1&a=b+c")
    ((target, headers, body),) = app.heard
    assert (target, body) == ("/inbound?a=1&a=b+c", stop)
    assert (headers["sb-signing-secret"], headers["X-Other"]) == (SECRET, "kept")
    assert (answer.code, answer.body, answer.headers["X-App"]) == (201, b"thanks \xff", "1")
    assert await is_opted_out(rig)


async def test_a_forged_webhook_is_neither_recorded_nor_relayed(rig, app, stop):
    now, right = rig.clock.now() // 1000, {"sb-signing-secret": SECRET}
    for headers, query in (
        ({}, ""),
        ({}, "?token="),
        ({}, "?token=wrong"),
        ({"sb-signing-secret": ""}, ""),
        ({"sb-signing-secret": "sécret"}, ""),
        (signature(b"{}", now), ""),
        (signature(stop, now - 3600), ""),
        # A weaker proof does not make up for a stronger one that fails.
        ({"sb-signing-secret": "wrong"}, "?token=t0ken"),
        (signature(stop, now, "wrong") | right, "?token=t0ken"),
    ):
        assert (await post(rig, stop, headers, query)).code == 401
    assert not app.heard
    assert not await is_opted_out(rig)


async def test_a_signature_or_the_url_token_will_do(rig, stop):
    assert (await post(rig, stop, signature(stop, rig.clock.now() // 1000))).code == 201
    assert (await post(rig, stop, {}, "?token=t0ken")).code == 201


async def test_repeats_reach_the_app_once_even_when_they_overlap(rig, app, stop):
    answers = await asyncio.gather(*(post(rig, stop) for _ in range(5)))
    assert {(answer.code, answer.body) for answer in answers} == {(201, b"thanks \xff")}
    assert len(app.heard) == 1


async def test_a_repeat_is_relayed_until_the_app_takes_it(rig, app, stop):
    app.status = 500
    assert (await post(rig, stop)).code == 500
    assert await is_opted_out(rig)
    app.status = 200
    assert [(await post(rig, stop)).code for _ in range(2)] == [200, 200]
    assert len(app.heard) == 2


async def test_an_app_that_is_down_is_a_502_and_the_event_still_counts(rig, app, stop):
    await app.server.close()
    assert (await post(rig, stop)).code == 502
    assert await is_opted_out(rig)


async def test_each_status_of_one_message_is_an_event_of_its_own(rig, app, stop):
    for status in (b"SENT", b"DELIVERED", b"DELIVERED"):
        await post(rig, b'{"message_handle": "h", "is_outbound": true, "status": "%s"}' % status)
    assert len(app.heard) == 2


async def test_an_authentic_event_that_the_gateway_cannot_read_still_reaches_the_app(rig, app, stop):
    bodies = [b'{"is_typing": true}', b'{"is_typing": true}', b"[1]", b"not JSON"]
    assert [(await post(rig, body)).code for body in bodies] == [201] * 4
    assert [body for _, _, body in app.heard] == bodies


async def test_without_an_app_to_relay_to_the_gateway_answers(rig):
    await rig.start(upstream())
    assert (await post(rig, rig.sandbox.sendblue.receive(ANN, LINE, "STOP").body)).code == 200
    assert (await post(rig, b"not JSON")).code == 400
    assert await is_opted_out(rig)
