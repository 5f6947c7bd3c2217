"""Callers who are slow, wrong, or ahead of themselves."""

import asyncio
import ssl

import pytest
import trustme

from gateway.delivery.reception import Reception
from gateway.proxy import listener, server
from tests.proxy.test_parser import CHUNKED, H2C
from tests.proxy.test_transparency import connect, exchange, read_message
from tests.support.rig import until

POST = b"POST /push/x HTTP/1.1\r\nHost: x\r\n"
GET = b"GET /push/x HTTP/1.1\r\nHost: x\r\n\r\n"


async def statuses(rig, *pieces):
    """Of all the answers, until the gateway closes the connection."""
    reader, writer = await connect(rig)
    for piece in pieces:
        writer.write(piece)
        await asyncio.sleep(0.01)
    everything = await asyncio.wait_for(reader.read(), 5)
    writer.close()
    return [int(answer[:3]) for answer in everything.split(b"HTTP/1.1 ")[1:]]


async def test_an_offer_of_http_2_is_declined_and_nothing_behind_it_is_lost(rig, upstream):
    last = POST + b"Connection: close\r\nContent-Length: 1\r\n\r\nc"
    assert await statuses(rig, POST + H2C + b"Content-Length: 2\r\n\r\n", b"ab" + last) == [200, 200]
    assert [(lines[2:], body) for lines, body in upstream.seen] == [
        ([b"Content-Length: 2"], b"ab"),
        ([b"Content-Length: 1"], b"c"),
    ]


@pytest.mark.parametrize(
    "pieces",
    [
        [POST + b"Content-Length: 5\r\n" + CHUNKED + b"\r\n0\r\n\r\n" + GET],
        [POST + CHUNKED + b"\r\nzz\r\n" + GET],
        [POST + CHUNKED + b"\r\n1\r\na\r\n", b"zz\r\n" + GET],
        [POST + b"A: " + b"a" * 1_000_000],
    ],
    ids=range(4),
)
async def test_a_malformed_request_gets_400_in_its_turn_and_nothing_behind_it_is_read(rig, upstream, pieces):
    assert (await statuses(rig, GET + pieces[0], *pieces[1:]), len(upstream.seen)) == ([200, 400], 1)


async def test_the_body_of_a_refused_request_is_never_taken_for_a_request(rig, upstream):
    refused = b"POST /nowhere HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(GET)
    last = b"GET /nowhere HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"
    assert (await statuses(rig, refused, GET, last), upstream.seen) == ([404, 404], [])


@pytest.mark.parametrize(
    ("module", "timeout", "sent", "answers"),
    [
        (server, "HEAD_TIMEOUT", b"", []),
        (server, "HEAD_TIMEOUT", GET + b"GET /pu", [200, 408]),
        (server, "IDLE_TIMEOUT", GET, [200]),
        (listener, "BODY_TIMEOUT", POST + b"Content-Length: 2\r\n\r\na", [408]),
        (server, "LINGER", POST + b"Content-Length: 9999999\r\n\r\na", [413]),
    ],
)
async def test_a_caller_who_stalls_is_cut_off(rig, upstream, monkeypatch, module, timeout, sent, answers):
    monkeypatch.setattr(module, timeout, 0.2)
    assert await statuses(rig, sent) == answers
    await until(lambda: not rig.service._listener.connections)


async def test_a_head_that_trickles_in_gains_no_time_by_it(rig, upstream, monkeypatch):
    monkeypatch.setattr(server, "HEAD_TIMEOUT", 0.1)
    assert await statuses(rig, *(bytes([each]) for each in GET)) == [408]


async def test_a_caller_who_pipelines_and_never_reads_is_made_to_wait(rig, upstream):
    upstream.answers += [b"HTTP/1.1 400 No\r\nContent-Length: 2000000\r\n\r\n" + bytes(2_000_000)] * 100
    _, writer = await connect(rig)
    writer.write(GET * 1_000_000)
    (connection,) = await until(lambda: rig.service._listener.connections)
    await until(lambda: connection.is_full and not connection.transport.is_reading())
    await asyncio.sleep(0.2)
    assert len(upstream.seen) < 20
    assert len(connection.parser.requests) < 1000
    assert writer.transport.get_write_buffer_size() > len(GET) * 500_000
    writer.transport.abort()
    await until(lambda: not rig.service._listener.connections)
    assert len(upstream.seen) < 20


async def test_a_stream_is_read_no_faster_than_its_caller_reads(rig, upstream):
    size = 50_000_000
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size + bytes(size))
    reader, writer = await connect(rig)
    writer.write(GET)
    await until(lambda: any(each.is_full for each in rig.service._listener.connections))
    await asyncio.sleep(0.2)
    assert upstream.connections[0].transport.get_write_buffer_size() > size / 4
    assert len((await read_message(reader))[1]) == size
    writer.close()


async def test_a_bug_is_a_500_for_one_caller(rig, upstream, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Reception, "answer", None)
        assert await statuses(rig, GET + GET) == [500]
    assert (await exchange(rig, b"GET /push/x"))[1] == b"{}"
    assert not rig.service._listener.is_busy


async def test_a_drain_waits_for_a_large_answer_under_tls(rig, upstream, tmp_path):
    authority, trust, size = trustme.CA(), ssl.create_default_context(), 20_000_000
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "s.pem")
    authority.configure_trust(trust)
    await rig.restart(rig.path.read_text() + "tls: {cert: s.pem, key: s.pem}\n")
    upstream.answers.append(b"HTTP/1.1 400 No\r\nContent-Length: %d\r\n\r\n" % size + bytes(size))
    reader, writer = await asyncio.open_connection("127.0.0.1", int(rig.url.rpartition(":")[2]), ssl=trust)
    rig.service._listener.is_draining = True
    writer.write(GET)
    await until(lambda: upstream.seen and not rig.service._listener.callers)
    assert rig.service._listener.is_busy
    assert len((await read_message(reader))[1]) == size
    writer.close()
    await until(lambda: not rig.service._listener.is_busy)
