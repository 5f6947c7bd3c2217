"""A write that is in no table is never forwarded in silence, and no spelling of `url` makes a send one."""

import pytest
from aiohttp import web
from structlog.testing import capture_logs

from gateway.admin.unknown_routes import KEPT_FOR, MOST_SHAPES, OTHERS, UnknownRoutes
from tests.providers.samples import ACCOUNT, KEY, request
from tests.support.api import get
from tests.support.sends import CAP, PLAIN, provider, send, upstream

each_adapter = pytest.mark.parametrize("sample", PLAIN.values(), ids=PLAIN)


@pytest.fixture
async def server(aiohttp_server, sample):
    return await provider(aiohttp_server, lambda _: web.json_response(sample.success))


async def reported(rig):
    listed = (await get(rig, "/api/overview"))["unknown_routes"]
    return [(each["route"], each["requests"], each["refused"]) for each in listed]


@each_adapter
async def test_it_is_forwarded_counted_and_listed(rig, server, sample):
    await rig.start(upstream(sample, server.url))
    assert [(await send(rig, sample, f"/v9/pigeons/{n}/release")).code for n in (1, 2)] == [200, 200]
    assert await rig.metric("sendgate_unknown_routes_total", upstream="u") == len(server.seen) == 2
    assert await reported(rig) == [("POST /v9/pigeons/{id}/release", 2, False)]


@each_adapter
async def test_deny_refuses_it_and_lets_reads_and_sends_pass(rig, server, sample):
    await rig.start(upstream(sample, server.url, unknown_routes="deny"))
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        answer = await send(rig, sample, "/pigeons", method)
        assert (answer.code, answer.policy) == (403, "u/unknown-routes")
    assert server.seen == []
    assert [(await send(rig, sample, "/pigeons", "GET")).code, (await send(rig, sample)).code] == [200, 200]
    assert await reported(rig) == [
        (f"{each} /pigeons", 1, True) for each in ("DELETE", "PATCH", "PUT", "POST")
    ]


@each_adapter
async def test_a_send_is_counted_wherever_the_url_ends(rig, server, sample):
    parts = sample.path.split("/")
    await rig.start(upstream(sample, server.url) + CAP)
    assert (await send(rig, sample)).status == "sent"
    for cut in range(2, len(parts)):
        await rig.reload(upstream(sample, server.url + "/".join(parts[:cut])) + CAP)
        assert (await send(rig, sample, "/" + "/".join(parts[cut:]))).policy == "cap"
    await rig.reload(upstream(sample, server.url + sample.path) + CAP)
    assert (await send(rig, sample, "/")).policy == "cap"


@pytest.mark.parametrize(
    ("name", "path", "shape"),
    [
        ("customerio", "/api/v1/customers/alice/wishes?key=hush", "/api/v1/customers/{id}/wishes"),
        ("customerio", "/v1/find/ann@example.com", "/v1/find/{id}"),
        ("onesignal", f"/apps/{KEY}/pigeons", "/apps/{id}/pigeons"),
        ("sendblue", "/api/block/%2B14155550123", "/api/block/{id}"),
        ("twilio", f"/v9/Accounts/{ACCOUNT}/Faxes.json", "/v9/accounts/{id}/faxes"),
        ("generic", "/bot7123:AAHdq3Tcv/send-photo", "/{id}/send-photo"),
        ("generic", "/a" * 500, "/a" * 10 + "/..."),
    ],
)
def test_a_shape_has_no_id_or_secret(name, path, shape):
    assert PLAIN[name].adapter().routes.shape(request(path)) == f"POST {shape}"


def test_each_shape_is_logged_once_and_their_number_and_age_are_bounded():
    now = 0
    routes = UnknownRoutes(lambda: now)
    with capture_logs() as lines:
        for n in [*range(2 * MOST_SHAPES)] * 2:
            routes.note("u", f"POST /{n}")
    assert len(lines) == len(routes.recent("u")) == MOST_SHAPES + 1
    assert routes.recent("u")[OTHERS].requests == 2 * MOST_SHAPES
    now += KEPT_FOR
    assert routes.recent("u") == {}
