"""A provider's redirect never leads a client round the gateway."""

import pytest
from aiohttp import web

from gateway.delivery.attempts import redirects
from gateway.wire import Headers, Response
from tests.providers.samples import described, request
from tests.support.sends import CAP, PLAIN, provider, send, upstream

each_adapter = pytest.mark.parametrize("sample", PLAIN.values(), ids=PLAIN)
TWILIO = PLAIN["twilio"]


def redirect(status, location):
    return web.Response(status=status, headers={"Location": location} if location else {})


def moved(sample, status):
    def answer(request):
        is_there = request.path.startswith("/eu/")
        return web.json_response(sample.success) if is_there else redirect(status, f"/eu{request.path_qs}")

    return answer


@each_adapter
@pytest.mark.parametrize("status", [301, 302, 307, 308])
async def test_one_to_the_same_origin_is_followed_and_counted_once(rig, aiohttp_server, sample, status):
    server = await provider(aiohttp_server, moved(sample, status))
    await rig.start(upstream(sample, server.url) + CAP)
    first, second = await send(rig, sample), await send(rig, sample)
    assert (first.status, first.attempts, first.json, second.policy) == ("sent", 1, sample.success, "cap")
    (_, asked), (followed, body) = server.seen
    assert (followed.method, followed.headers["Authorization"], body) == ("POST", "Bearer secret", asked)


@each_adapter
async def test_one_to_another_host_is_withheld_and_refunded(rig, aiohttp_server, sample):
    other = await provider(aiohttp_server, lambda _: web.json_response(sample.success))
    server = await provider(aiohttp_server, lambda asked: redirect(301, f"{other.url}/eu{asked.path}"))
    await rig.start(upstream(sample, server.url) + CAP)
    for _ in range(2):
        answer = await send(rig, sample)
        assert (answer.code, answer.status, answer.headers.get("Location")) == (502, "failed", None)
        assert f"url to {other.url}/eu;" in answer.body.decode()
    assert (len(server.seen), other.seen) == (2, [])


@each_adapter
async def test_a_303_may_have_been_sent_and_stays_counted(rig, aiohttp_server, sample):
    server = await provider(aiohttp_server, lambda _: redirect(303, "/done"))
    await rig.start(upstream(sample, server.url) + CAP)
    answer = await send(rig, sample)
    assert (answer.code, answer.status, len(server.seen)) == (303, "unknown", 1)
    assert (await send(rig, sample, sample.path + "?again")).policy == "cap"


@pytest.mark.parametrize("location", ["/again", "", "http://[", "mailto:ann@example.com"])
async def test_a_loop_or_a_useless_location_ends_in_502(rig, aiohttp_server, location):
    server = await provider(aiohttp_server, lambda _: redirect(307, location))
    await rig.start(upstream(TWILIO, server.url))
    answer = await send(rig, TWILIO)
    assert (answer.code, answer.status) == (502, "failed")
    assert len(server.seen) <= 1 + redirects.MOST_FOLLOWED


async def test_the_path_of_the_url_is_not_added_twice(rig, aiohttp_server):
    server = await provider(aiohttp_server, moved(TWILIO, 308))
    await rig.start(upstream(TWILIO, f"{server.url}/us"))
    assert (await send(rig, TWILIO)).status == "sent"
    assert [asked.path for asked, _ in server.seen] == [f"/us{TWILIO.path}", f"/eu/us{TWILIO.path}"]


async def test_a_read_keeps_its_redirect(rig, aiohttp_server):
    server = await provider(aiohttp_server, lambda _: redirect(307, "/media/1"))
    await rig.start(upstream(TWILIO, server.url))
    answer = await send(rig, TWILIO, TWILIO.view_path.format("SM1"), "GET")
    assert (answer.code, answer.headers["Location"]) == (307, "/media/1")


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("customerio", "api-eu.customer.io"),
        ("onesignal", "api.onesignal.com"),
        ("sendblue", "api.sendblue.com"),
        ("twilio", "api.dublin.ie1.twilio.com"),
        ("generic", "eu.mail.example"),
    ],
)
def test_credentials_go_only_to_the_providers_own_hosts_over_https(name, own):
    adapter = PLAIN[name].adapter()
    if name == "generic":
        adapter = type(adapter)(described("{hosts: '*.mail.example', routes: {POST /x: {operation: send}}}"))

    def follow(origin):
        answer = Response(301, Headers({"Location": f"{origin}/x"}), b"")
        return redirects.follow("https://first.example", adapter.hosts, request("/x"), answer)[0]

    assert follow(f"https://{own}") == f"https://{own}"
    for other in (f"http://{own}", f"https://{own}.other.example", f"https://{own}@other.example"):
        with pytest.raises(redirects.NotFollowed):
            follow(other)
