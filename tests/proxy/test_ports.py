"""Upstreams that are reached by a host name or a port of their own."""

import asyncio
import socket
import ssl

import aiohttp
import pytest
import trustme

from gateway.config import ConfigError, parse
from gateway.config.describe import base_urls
from tests.support.calls import push_request
from tests.support.rig import until


def file(a="", b="", top=""):
    def upstream(keys):
        denial = "policies: {named: {match: {class: probe}, deny: Here}}"
        return f'{{provider: onesignal, url: "${{SANDBOX}}/onesignal", {denial}, {keys}}}'

    return f"{top}\nupstreams:\n  a: {upstream(a)}\n  b: {upstream(b)}\n"


async def push(rig, base, headers=None, **options):
    method, path, headers, body = push_request("ann", headers=headers)
    async with rig.http.request(method, base + path, headers=headers, data=body, **options) as response:
        await response.read()
        return response


async def reached(rig, base, headers=None, **options):
    answer = await push(rig, base, {"Sendgate-Class": "probe"} | (headers or {}), **options)
    return answer.headers.get("Sendgate-Policy", "").removesuffix("/named")


async def assert_closed(url):
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))


async def test_a_host_name_outranks_a_prefix_however_it_is_spelled(rig):
    await rig.start(file("prefix: /", "hosts: [Push.Internal]"))
    hosts = ["push.internal", "PUSH.internal.:8080", "other.internal"]
    assert [await reached(rig, rig.url, {"Host": host}) for host in hosts] == ["b", "b", "a"]
    assert await reached(rig, rig.url + "/b") == "b"


async def test_each_port_leads_to_its_upstream_and_is_announced(rig, serve):
    gateway = await serve(file("listen: 0, hosts: a.internal", "listen: 0")).start()
    urls = gateway.logged("listening")[0]["upstreams"]
    assert [await reached(rig, urls[name], {"Host": "a.internal"}) for name in "ab"] == ["a", "b"]
    assert (await push(rig, urls["b"])).status == 200
    assert (await push(rig, urls["b"] + "/_sendgate")).status == 404
    assert len(rig.sandbox.onesignal.requests) == 1


async def test_a_port_uses_the_gateways_certificate(rig, tmp_path):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "s.pem")
    authority.configure_trust(trust)
    await rig.start(file(b="listen: 0", top="tls: {cert: s.pem, key: s.pem}"))
    assert rig.service.base_urls["b"].startswith("https://")
    assert await reached(rig, rig.service.base_urls["b"], ssl=trust) == "b"


async def test_a_reload_opens_hands_over_and_closes_a_port(rig, unused_tcp_port):
    await rig.start(file())
    url, listen = f"http://127.0.0.1:{unused_tcp_port}", f"listen: {unused_tcp_port}"
    await rig.reload(file(a=listen))
    assert await reached(rig, url) == "a"
    await rig.reload(file(b=listen))
    assert await reached(rig, url) == "b"
    await rig.reload(file())
    await assert_closed(url)
    await rig.reload(file(a=listen))
    async with aiohttp.ClientSession() as rig.http:
        assert await reached(rig, url) == "a"


async def test_a_reload_that_cannot_have_a_port_changes_nothing(rig, unused_tcp_port):
    await rig.start(file(b="listen: 0"))
    before = rig.service.base_urls
    with socket.create_server(("127.0.0.1", 0)) as taken:
        await rig.reload(file(f"listen: {unused_tcp_port}", f"listen: {taken.getsockname()[1]}"))
    assert "cannot listen on 127.0.0.1:" in rig.service.state.reload_error
    assert (rig.service.base_urls, await reached(rig, before["b"])) == (before, "b")
    await assert_closed(f":{unused_tcp_port}")


async def test_ports_share_the_limit_on_callers_and_the_drain(rig):
    pace = "policies: {pace: {rate: {max: 1, window: 1h}, on_limit: {wait: 2h}}}"
    await rig.start(file(b="listen: 0", top=f"limits: {{callers: 1}}\n{pace}"))
    url = rig.service.base_urls["b"]
    await push(rig, url)
    waiting = asyncio.create_task(push(rig, url))
    await until(lambda: rig.metric("sendgate_waiting_requests"))
    assert (await push(rig, rig.url + "/b")).status == 503
    await rig.stop()
    assert (await waiting).headers["Sendgate-Status"] == "rejected"
    await assert_closed(url)


def parsed(tmp_path, *keys):
    return parse("version: 1" + file(*keys), tmp_path / "s.yaml", {"SANDBOX": "http://127.0.0.1:9"})


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("hosts: x.internal", "hosts: [X.internal.]", "`a` already has"),
        ("", "hosts: 'http://x.internal:8080'", "no scheme, port, path"),
        ("", "hosts: 127.0.0.1", "the gateway's own address"),
        ("listen: 8081", "listen: ':8081'", "`a` already uses port 8081"),
        ("", "listen: 8080", "the proxy already uses port 8080"),
        ("", "listen: 9090", "the admin listener already uses"),
        ("prefix: /", "prefix: /", "`hosts` or `listen`"),
    ],
)
def test_a_clash_is_an_error_at_its_line(tmp_path, a, b, message):
    with pytest.raises(ConfigError) as error:
        parsed(tmp_path, a, b)
    (problem,) = error.value.problems
    assert (problem.line, message in problem.message) == (4, True), problem


def test_every_way_in_is_described(tmp_path):
    config = parsed(tmp_path, "hosts: a.internal, listen: '[::1]:8081'")
    expected = ["http://127.0.0.1:8080/a", "http://a.internal:8080", "http://[::1]:8081"]
    assert base_urls(config, config.upstreams["a"]) == expected
