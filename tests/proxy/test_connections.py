"""How connections to providers are opened, and how long they are kept."""

import asyncio
import signal
import socket
import ssl
from base64 import b64encode
from contextlib import suppress

import pytest
import trustme
from yarl import URL

from gateway.cli.service import CannotStart
from gateway.proxy import origin, pool
from gateway.proxy.egress import proxy_for
from tests.proxy.test_transparency import OK, Upstream, read_message
from tests.support.rig import until


def file(url, keys=""):
    return f'upstreams: {{push: {{provider: onesignal, url: "{url}", retry: {{attempts: 1}}, {keys}}}}}'


def certified(authority, name):
    authority.issue_cert(name).configure_cert(context := ssl.create_default_context(ssl.Purpose.CLIENT_AUTH))
    return context


@pytest.fixture
async def listening():
    """Starts a server on loopback, and gives its port."""
    servers = []

    async def listen(serve, host="127.0.0.1", port=0, **options):
        servers.append(await asyncio.start_server(serve, host, port, **options))
        return servers[-1].sockets[0].getsockname()[1]

    yield listen
    for server in servers:
        server.close()


async def post(gateway):
    answer = await gateway.request("POST", "/push/x")
    return answer.code, answer.status


@pytest.mark.parametrize(
    ("hint", "round_trip", "kept"),
    [("timeout=2", 0.08, 1.42), ("max=5, Timeout=1", 0.6, -0.1), ("timeout=75", 0, 4), ("timeout=x", 0, 4)],
)
async def test_a_providers_hint_less_the_round_trip_bounds_the_idle_time(hint, round_trip, kept):
    connection = pool.ProviderConnection()
    connection.round_trip = round_trip
    connection.parser.feed(b"HTTP/1.1 204 No Content\r\nKeep-Alive: %b\r\n\r\n" % hint.encode())
    before = connection.loop.time()
    connection.rest(connection.parser.answers.pop())
    assert before <= connection._usable_until - kept + 1e-6 <= connection.loop.time() + 2e-6


async def test_a_connection_is_not_used_when_its_provider_is_about_to_close_it(rig, upstream):
    upstream.answers.append(OK.replace(b"\r\n", b"\r\nKeep-Alive: timeout=1\r\n", 1))
    await post(rig)
    await asyncio.sleep(0.55)
    assert (await post(rig), len(upstream.connections)) == ((200, "sent"), 2)


@pytest.mark.parametrize("extra", [OK, b"HTTP/1.1 4", b"junk"])
@pytest.mark.parametrize("pause", [0, 0.02])
async def test_bytes_that_nobody_asked_for_never_answer_the_next_request(rig, upstream, extra, pause):
    async def answer(writer):
        writer.write(OK if pause else OK + extra)
        await asyncio.sleep(pause)
        writer.write(extra if pause else b"")
        written.set()

    written = asyncio.Event()
    upstream.answers.append(answer)
    await post(rig)
    await written.wait()
    assert (await post(rig), len(upstream.connections)) == ((200, "sent"), 2)


async def test_an_idle_connection_is_closed(rig, upstream, monkeypatch):
    monkeypatch.setattr(pool, "LONGEST_IDLE", 0.05)
    await post(rig)
    await until(upstream.connections[0].is_closing)


def resolve_to(monkeypatch, hosts):
    async def getaddrinfo(name, port, **options):
        if not hosts:
            raise socket.gaierror
        return [each for host in hosts for each in socket.getaddrinfo(host, port, **options)]

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", getaddrinfo)


async def test_a_busy_connection_ages_out_and_the_next_follows_dns(rig, listening, monkeypatch):
    old, new = Upstream(), Upstream()
    await listening(new.serve, "127.0.0.2", port := await listening(old.serve))
    await rig.start(file(f"http://localhost:{port}"))
    monkeypatch.setattr(pool, "LONGEST_LIFE", 0.3)
    monkeypatch.setattr(origin, "ADDRESSES_KEPT", 0.1)
    resolve_to(monkeypatch, hosts := ["127.0.0.1"])
    await post(rig)
    hosts[0] = "127.0.0.2"
    async with asyncio.timeout(10):
        while not new.seen:
            assert await post(rig) == (200, "sent")
    assert len(old.connections) == 1


async def test_a_failed_look_up_is_not_remembered_and_every_address_is_tried(rig, listening, monkeypatch):
    await rig.start(file(f"http://localhost:{await listening(Upstream().serve)}"))
    resolve_to(monkeypatch, hosts := [])
    assert await post(rig) == (502, "failed")
    hosts += "::1", "127.0.0.2", "127.0.0.1"
    assert await post(rig) == (200, "sent")


async def test_a_provider_can_have_an_ipv6_address(rig, serve, listening):
    try:
        port = await listening((provider := Upstream()).serve, "::1")
    except OSError:
        pytest.skip("this machine has no IPv6")
    assert await post(await serve(file(f"http://[::1]:{port}")).start()) == (200, "sent")
    assert provider.seen[0][0][1] == b"Host: [::1]:%d" % port


async def test_sighup_reads_the_ca_file_again_and_a_bad_one_changes_nothing(serve, listening, tmp_path):
    right, wrong, ca = trustme.CA(), trustme.CA(), tmp_path / "ca.pem"
    port = await listening(Upstream().serve, ssl=certified(right, "127.0.0.1"))
    ca.write_bytes(wrong.cert_pem.bytes())
    gateway = await serve(file(f"https://127.0.0.1:{port}", "ca: ca.pem")).start()

    async def after_trusting(pem):
        ca.write_bytes(pem)
        reloads = len(gateway.logged("reload"))
        gateway.signal(signal.SIGHUP)
        await until(lambda: len(gateway.logged("reload")) > reloads)
        return (await post(gateway))[0]

    assert await post(gateway) == (502, "failed")
    assert await after_trusting(right.cert_pem.bytes()) == 200
    assert await after_trusting(b"half a file") == 200
    assert "upstream push: the ca file" in gateway.logged("reload failed")[0]["problems"][0]
    assert await after_trusting(wrong.cert_pem.bytes()) == 502  # though a connection was open


async def test_a_ca_file_that_cannot_be_used_stops_the_start(rig, tmp_path):
    (tmp_path / "ca.pem").write_text("not PEM")
    with pytest.raises(CannotStart, match=r"upstream push: the ca file .*ca\.pem cannot be used"):
        await rig.start(file("https://127.0.0.1:9", "ca: ca.pem"))


class Tunnel:
    """A forward proxy that leads to one port on loopback, whatever it is asked for."""

    def __init__(self, port):
        self.port = port
        self.asked = []
        self.refusals = []

    async def serve(self, reader, writer):
        self.asked.append((await read_message(reader))[0])
        if self.refusals:
            writer.write(self.refusals.pop(0))
            return writer.close()
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
        return await asyncio.gather(self.copy(reader, far_writer), self.copy(far_reader, writer))

    async def copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
        writer.close()


@pytest.mark.parametrize(("scheme", "port"), [("https", 443), ("http", 80)])
async def test_a_proxy_is_used_and_its_failures_are_never_in_doubt(serve, listening, tmp_path, scheme, port):
    provider, authority = Upstream(), trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    tls = certified(authority, "provider.invalid") if scheme == "https" else None
    tunnel = Tunnel(await listening(provider.serve, ssl=tls))
    tunnel.refusals += b"HTTP/1.1 407 Who?\r\n\r\n", b"not HTTP", b""
    proxy = f"http://ann:p%40ss@127.0.0.1:{await listening(tunnel.serve)}"
    text = file(f"{scheme}://provider.invalid", "ca: ca.pem")
    gateway = await serve(text, **{f"{scheme}_proxy": proxy, "no_proxy": ""}).start()

    assert b"the proxy refused to connect (HTTP 407)" in (await gateway.request("POST", "/push/x")).body
    assert [await post(gateway) for _ in range(4)] == [(502, "failed")] * 2 + [(200, "sent")] * 2
    asked = [
        b"CONNECT provider.invalid:%d HTTP/1.1" % port,
        b"Host: provider.invalid:%d" % port,
        b"Proxy-Authorization: Basic " + b64encode(b"ann:p@ss"),
    ]
    assert tunnel.asked == [asked] * 4
    assert [lines[:2] for lines, _ in provider.seen] == [[b"POST /x HTTP/1.1", b"Host: provider.invalid"]] * 2
    assert "Proxy-" not in str(provider.seen)


@pytest.mark.parametrize(
    ("url", "exempt", "is_proxied"),
    [
        ("https://api.example.com", "", True),
        ("http://api.example.com", "", False),
        *((f"https://{host}", "", False) for host in ("localhost", "a.localhost", "127.0.0.2", "[::1]")),
        *(
            ("https://api.example.com", exempt, False)
            for exempt in ("*", "example.com", ".EXAMPLE.com", "*.example.com", "a, api.example.com:443")
        ),
        *(
            ("https://api.example.com", exempt, True)
            for exempt in ("ample.com", "example.com:80", ",", "::1")
        ),
        ("https://10.1.2.3", "10.0.0.0/8", False),
        ("https://10.1.2.3", "10.1.2.4,fd00::/8", True),
        ("https://[fd00::1]", "[fd00::1]:443", False),
    ],
)
def test_no_proxy_and_loopback_are_reached_directly(url, exempt, is_proxied):
    assert bool(proxy_for(URL(url), {"HTTPS_PROXY": "proxy:3128", "NO_PROXY": exempt})) == is_proxied


def test_the_lower_case_variable_wins():
    environ = {"HTTPS_PROXY": "upper:1", "https_proxy": "lower:1"}
    assert proxy_for(URL("https://example.com"), environ).host == "lower"


@pytest.mark.parametrize("value", ["socks5://ann:hunter2@proxy", "https://proxy", "ann:hunter2@proxy:port"])
def test_a_proxy_that_cannot_be_used_is_named_without_its_password(value):
    with pytest.raises(ValueError, match="HTTPS_PROXY must look like") as error:
        proxy_for(URL("https://example.com"), {"HTTPS_PROXY": value})
    assert "hunter2" not in str(error.value)
