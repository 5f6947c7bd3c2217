"""The token, and other sites in the operator's browser."""

import re

import pytest
from yarl import URL

from gateway.admin.files import openapi
from tests.support.api import CAPPED, call, get
from tests.support.valkey import Valkey

API = [
    (method.upper(), re.sub(r"\{\w+\}", "push", path))
    for path, operations in openapi()["paths"].items()
    for method in operations
    if path.startswith("/api/")
]


def guarded(token="s3cret"):
    return f'admin: {{listen: "127.0.0.1:0", token: {token}, hosts: [Console.example]}}\n{CAPPED}'


def bearer(token="s3cret"):
    return {"Authorization": f"Bearer {token}"}


async def test_every_api_route_asks_for_the_token_and_nothing_else_does(rig):
    await rig.start(guarded())
    for method, path in API:
        for headers in ({}, bearer("s3cre"), bearer("é"), bearer(""), {"Authorization": "Basic s3cret"}):
            await call(rig, method, path, 401, headers=headers)
        assert (await rig.admin(method, path, headers=bearer())).code != 401
    async with rig.http.get(URL(f"{rig.admin_url}/%61pi/messages", encoded=True)) as disguised:
        assert (disguised.status, disguised.headers["WWW-Authenticate"]) == (401, "Bearer")
    for path in ("/metrics", "/healthz", "/readyz", "/console/icon.svg"):
        assert (await rig.admin("GET", path)).code == 200


async def test_a_reload_changes_the_token(rig):
    await rig.start(guarded())
    await rig.reload(guarded("newer"))
    await call(rig, "GET", "/api/status", 401, headers=bearer())
    await call(rig, "GET", "/api/status", headers=bearer("newer"))


@pytest.mark.parametrize("file", [CAPPED, guarded()], ids=["open", "with a token"])
async def test_another_site_can_neither_read_nor_act(rig, file):
    await rig.start(file)
    foreign = (
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": rig.url},
        {"Origin": "https://console.example:8443"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
        {"Host": "rebound.example@localhost"},
    )
    for headers in foreign:
        for method, path in API:
            answer = await rig.admin(method, path, headers=headers | bearer())
            assert (answer.code, "Access-Control-Allow-Origin" in answer.headers) == (403, False)
    assert (await rig.push("ann")).status == "sent"


async def test_the_console_is_reached_by_address_and_by_the_names_listed(rig):
    await rig.start(guarded())
    for headers in (
        {"Host": "localhost:9090", "Origin": "http://localhost:9090", "Sec-Fetch-Site": "same-origin"},
        {"Host": "[::1]:9090"},
        {"Host": "192.0.2.7"},
        {"Host": "CONSOLE.example:8443", "Origin": "https://console.example:8443"},
        {"Origin": "https://console.example"},
    ):
        await call(rig, "GET", "/api/status", headers=headers | bearer())


async def test_monitoring_works_under_any_host_but_a_browser_does_not(rig):
    await rig.start(guarded())
    for path in ("/metrics", "/healthz", "/readyz"):
        assert (await rig.admin("GET", path, headers={"Host": "sendgate.default.svc"})).code == 200
    browser = {"Host": "rebound.example", "Accept-Language": "en"}
    assert "admin.hosts" in (await call(rig, "GET", "/metrics", 403, headers=browser))["error"]


async def test_mistakes_are_answered_in_json(rig):
    await rig.start(f"limits: {{body: 1000}}\n{CAPPED}")
    assert "no such route" in (await rig.admin("GET", "/api/nothing")).json["error"]
    assert "takes POST" in (await rig.admin("GET", "/api/upstreams/push/pause")).json["error"]
    await call(rig, "POST", "/api/explain", 413, data=b" " * (2**20 + 1001))


async def test_a_store_that_is_down_gives_503(rig, tmp_path):
    with Valkey(tmp_path) as server:
        await rig.start(f'store: {{url: "{server.url}", timeout: 2s}}\n{CAPPED}')
        await get(rig, "/api/overview")
    for path in ("messages", "messages.csv", "messages/x", "overview", "campaigns", "policies"):
        assert "store is unavailable" in (await rig.admin("GET", f"/api/{path}")).json["error"]
    await call(rig, "POST", "/api/upstreams/push/pause", 503)
    await get(rig, "/api/status")
