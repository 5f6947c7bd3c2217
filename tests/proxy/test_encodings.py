"""Bodies in every coding and charset, and large heads, in both directions. The provider is a bare socket."""

import asyncio
import gzip
import json
import tracemalloc
import zlib

import brotli
import pytest

from gateway import codings
from gateway.codings import zstd
from tests.proxy.test_transparency import Upstream, exchange
from tests.support.calls import push_request
from tests.support.node import NODE, node
from tests.support.rig import policy_file

SEND = push_request("zoë")[3].decode("unicode-escape")
PACKERS = [
    ("gzip", gzip.compress, gzip.decompress),
    ("GZIP", lambda data: gzip.compress(data[:5]) + gzip.compress(data[5:]), gzip.decompress),
    ("deflate", zlib.compress, zlib.decompress),
    ("deflate", lambda data: zlib.compress(data, wbits=-15), zlib.decompress),
    ("br", lambda data: brotli.compress(data, quality=2), brotli.decompress),
    ("zstd", zstd.compress, zstd.decompress),
    ("zstd", lambda data: zstd.compress(data[:5]) + zstd.compress(data[5:]), zstd.decompress),
    (
        "gzip, identity, br",
        lambda data: brotli.compress(gzip.compress(data), quality=2),
        lambda data: gzip.decompress(brotli.decompress(data)),
    ),
]
each_packer = pytest.mark.parametrize(("coding", "pack", "unpack"), PACKERS, ids=[row[0] for row in PACKERS])


@pytest.fixture
async def provider(rig):
    provider = Upstream()
    server = await asyncio.start_server(provider.serve, "127.0.0.1", 0, limit=2**20)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    rig.path.write_text(
        policy_file(f"""
            limits: {{body: 1MB}}
            upstreams:
              push: {{provider: onesignal, url: "{url}"}}
              chat: {{provider: sendblue, url: "{url}"}}
              mail:
                provider: generic
                url: {url}
                generic:
                  routes: {{POST /send: {{operation: send, recipients: body.to}}}}
                  error: {{when: body.error}}
            policies:
              cap: {{quota: {{max: 1, window: 1h}}, per: person}}
        """)
    )
    yield provider
    server.close()
    for connection in provider.connections:
        connection.close()


def ok(body, *headers):
    return "\r\n".join(["HTTP/1.1 200 OK", *headers, f"Content-Length: {len(body)}", "", ""]).encode() + body


async def post(rig, body, *headers, path="/push/notifications"):
    sent = (each.encode() for each in ("Authorization: Key k", *headers))
    lines, content = await exchange(rig, f"POST {path}".encode(), *sent, body=body)
    return int(lines[0].split()[1]), dict(line.decode().split(": ", 1) for line in lines[1:]), content


@each_packer
async def test_a_packed_send_and_its_packed_answer_are_read_as_if_plain(rig, provider, coding, pack, unpack):
    await rig.start()
    provider.answers.append(ok(answer := pack(b'{"id": "m1"}'), f"Content-Encoding: {coding}"))
    _, headers, content = await post(rig, pack(SEND.encode()), f"Content-Encoding: {coding}")
    assert (headers["Sendgate-Status"], headers["Sendgate-Attempts"], content) == ("sent", "1", answer)
    assert json.loads(unpack(provider.seen[0][1])).keys() - json.loads(SEND).keys() == {"idempotency_key"}
    assert (await rig.push("zoë")).code == 429


@pytest.mark.parametrize("charset", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "ISO-8859-1"])
async def test_a_send_and_its_answer_are_read_in_their_charset_and_keep_it(rig, provider, charset):
    await rig.start()
    label = f"Content-Type: application/json; charset={charset}"
    provider.answers.append(ok('{"id": "m1", "to": "zoë"}'.encode(charset), label))
    _, headers, _ = await post(rig, SEND.encode(charset), label)
    assert (headers["Sendgate-Status"], headers["Sendgate-Attempts"]) == ("sent", "1")
    assert provider.seen[0][1].startswith(SEND[:-1].encode(charset))
    assert "idempotency_key" in json.loads(provider.seen[0][1].decode(charset))
    assert (await rig.push("zoë")).code == 429


async def test_utf8_under_another_label_is_still_utf8(rig, provider):
    await rig.start()
    provider.answers.append(ok(b'{"id": "m1", "echo": "cut \\ud83d \xf0\x9f"}'))
    await post(rig, SEND.encode(), "Content-Type: application/json; charset=ISO-8859-1")
    assert ((await rig.push("zoë")).code, len(provider.seen)) == (429, 1)


async def test_an_answer_that_could_be_a_refusal_and_cannot_be_read_is_in_doubt(rig, provider):
    await rig.start()
    provider.answers.append(ok(b"\xfd7zXZ", "Content-Encoding: lzma"))
    _, headers, _ = await post(rig, b'{"to": "a@example.com"}', path="/mail/send")
    assert (headers["Sendgate-Status"], len(provider.seen)) == ("unknown", 1)


@each_packer
def test_decoding_stops_at_the_limit_and_at_a_cut(coding, pack, unpack):
    names, limit = codings.listed([coding]), 2**20
    assert codings.decode(pack(bytes(limit)), names, limit) == bytes(limit)
    with pytest.raises(codings.Undecodable, match="not valid"):
        codings.decode(pack(SEND.encode())[:-2], names, limit)
    bomb = pack(bytes(16 * limit))
    tracemalloc.start()
    with pytest.raises(codings.TooLarge):
        codings.decode(bomb, names, limit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3 * limit  # the libraries copy their output once


def test_nothing_is_encoded_in_a_way_that_would_not_be_decoded():
    with pytest.raises(codings.Undecodable, match="more than 4"):
        codings.encode(b"{}", ["gzip"] * 5)


async def test_the_limit_on_a_body_holds_after_decoding(rig, provider):
    await rig.start()
    status, _, content = await post(
        rig, zstd.compress(b" " * 10**6 + SEND.encode()), "Content-Encoding: zstd"
    )
    assert (status, b"larger than 1000000 bytes" in content, provider.seen) == (413, True, [])


@pytest.mark.parametrize(
    "headers",
    [{"X-Long": "a" * 9000}, {"X-Long": "a" * 500_000}, {f"X-{n}": "a" for n in range(1000)}],
    ids=len,
)
async def test_an_answer_with_a_large_head_is_read(rig, provider, headers):
    await rig.start()
    provider.answers.append(ok(b'{"id": "m1"}', *map(": ".join, headers.items())))
    method, path, sent, body = push_request("a")
    options = {"headers": sent, "data": body, "max_field_size": 2**20, "max_headers": 2000}
    answer = await rig.request(method, f"/push{path}", **options)
    assert (answer.status, answer.attempts) == ("sent", 1)
    assert {name: answer.headers[name] for name in headers} == headers


async def test_a_request_with_a_large_head_is_forwarded(rig, provider):
    await rig.start()
    headers = ["X-Long: " + "a" * 60_000, *(f"X-{n}: a" for n in range(200))]
    status, _, _ = await post(rig, SEND.encode(), *headers, path="/push/notifications?trace=" + "a" * 20_000)
    assert status == 200
    assert {each.encode() for each in headers} <= set(provider.seen[0][0])


async def test_axios_with_its_defaults_gets_brotli_and_the_gateway_reads_it(provider, serve):
    gateway = await serve().start()

    async def axios(path, body, answer):
        packed = brotli.compress(json.dumps(answer).encode())
        provider.answers.append(ok(packed, "Content-Type: application/json", "Content-Encoding: br"))
        command = (*node()[:3], "axios.js", gateway.url + path, json.dumps(body))
        client = await asyncio.create_subprocess_exec(*command, cwd=NODE, stdout=asyncio.subprocess.PIPE)
        seen = json.loads((await client.communicate())[0])
        assert seen["data"] == answer
        return seen["headers"]["sendgate-status"], seen["headers"]["sendgate-attempts"]

    assert await axios("/push/notifications", json.loads(SEND), {"id": "m1"}) == ("sent", "1")
    text = {"number": "+14155550123", "from_number": "+14155550100", "content": "Hi"}
    assert await axios("/chat/api/send-message", text, {"status": "ERROR", "error_code": 4000}) == (
        "failed",
        "1",
    )
    assert any(line.startswith(b"Accept-Encoding:") and b"br" in line for line in provider.seen[0][0])
