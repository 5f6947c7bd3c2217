"""What HTTP libraries change unless they are told not to. The upstream here is a bare socket."""

import asyncio
import gzip
import ssl

import pytest
import trustme

from gateway.delivery.ports import Caller
from tests.support.calls import APP, push_request
from tests.support.rig import until

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"


async def read_message(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    lines = head.split(b"\r\n")[:-2]
    length = next((int(line[15:]) for line in lines if line.lower().startswith(b"content-length:")), 0)
    return lines, await reader.readexactly(length)


class Upstream:
    def __init__(self):
        self.seen = []
        self.answers = []  # bytes, None to hang up, or a coroutine function given the writer
        self.connections = []

    async def serve(self, reader, writer):
        self.connections.append(writer)
        try:
            while True:
                self.seen.append(await read_message(reader))
                if (answer := self.answers.pop(0) if self.answers else OK) is None:
                    break
                await answer(writer) if callable(answer) else writer.write(answer)
        except (asyncio.IncompleteReadError, OSError):
            pass
        finally:
            writer.close()


@pytest.fixture
async def upstream(rig):
    upstream = Upstream()
    server = await asyncio.start_server(upstream.serve, "127.0.0.1", 0, backlog=1024)
    # By name: aiohttp's cookie jar ignores addresses, and would hide a leak.
    upstream.host = f"localhost:{server.sockets[0].getsockname()[1]}"
    await rig.start(f"""
        limits: {{body: 3MB}}
        upstreams:
          push: {{provider: onesignal, url: "http://{upstream.host}/base", retry: {{attempts: 1}}}}
          sms: {{provider: sendblue, url: "http://{upstream.host}/sms", prefix: /push/sms}}
    """)
    yield upstream
    server.close()
    for connection in upstream.connections:
        connection.close()


async def connect(rig):
    return await asyncio.open_connection("127.0.0.1", int(rig.url.rpartition(":")[2]))


async def exchange(rig, start, *headers, body=b""):
    reader, writer = await connect(rig)
    length = [b"Content-Length: %d" % len(body)] if body else []
    writer.write(b"\r\n".join([start + b" HTTP/1.1", b"Host: gateway", *headers, *length, b"", body]))
    try:
        return await read_message(reader)
    finally:
        writer.close()


def without_ours(lines):
    return [line for line in lines if not line.startswith((b"Sendgate-", b"Date:"))]


async def test_the_request_arrives_as_it_was_sent_with_nothing_added(rig, upstream):
    target = b"/a%2Fb//c%7e/%zz/./d;e?x=%20+&y=a%2fb&x=[1]&flag"
    headers = [b"x-one: 1", b"x-one: 2", b"X-Name: Zo\xc3\xab", b"Cookie: a=b"]
    await exchange(rig, b"POST /push" + target, *headers, body=b"\x00\xff")
    assert upstream.seen == [
        (
            [
                b"POST /base" + target + b" HTTP/1.1",
                b"Host: " + upstream.host.encode(),
                *headers,
                b"Content-Length: 2",
            ],
            b"\x00\xff",
        )
    ]


async def test_the_answer_returns_as_it_was_sent_with_nothing_added(rig, upstream):
    head = [b"HTTP/1.1 418 Short And Stout", b"Set-Cookie: a=1", b"Set-Cookie: b=2", b"RateLimit: theirs"]
    upstream.answers.append(b"\r\n".join([*head, b"Content-Length: 3", b"", b"tea"]))
    lines, body = await exchange(rig, b"GET /push/pot")
    assert (without_ours(lines), body) == ([*head, b"Content-Length: 3"], b"tea")


async def test_a_latin_1_header_keeps_its_bytes_both_ways(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nX-Name: Zo\xeb\r\nContent-Length: 0\r\n\r\n")
    lines, _ = await exchange(rig, b"GET /push/x", b"X-Name: Zo\xeb", b"x-name: Ann")
    assert upstream.seen[0][0][2:] == [b"X-Name: Zo\xeb", b"x-name: Ann"]
    assert b"X-Name: Zo\xeb" in lines


async def test_interim_answers_are_skipped_and_a_body_may_end_with_the_connection(rig, upstream):
    async def answer(writer):
        writer.write(b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.0 400 Bad Request\r\n\r\nall of it")
        writer.close()

    upstream.answers.append(answer)
    assert (await exchange(rig, b"GET /push/x"))[1] == b"all of it"


@pytest.mark.parametrize("answer", [b"not HTTP\r\n\r\n", b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{"])
async def test_a_broken_answer_is_unknown(rig, upstream, answer):
    async def break_off(writer):
        writer.write(answer)
        writer.close()

    upstream.answers.append(break_off)
    assert (await rig.push("a")).status == "unknown"


async def test_an_answer_that_comes_too_late_is_never_given_to_the_next_caller(rig, upstream):
    await rig.reload(
        rig.path.read_text().replace("retry: {attempts: 1}", "retry: {attempts: 1}, timeout: 300ms")
    )

    async def answer_late(writer):
        await until(lambda: len(upstream.seen) == 2)
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlate")

    upstream.answers.append(answer_late)
    assert (await rig.request("GET", "/push/x")).code == 504
    await rig.reload(rig.path.read_text().replace("300ms", "30s"))
    assert (await rig.request("GET", "/push/x")).body == b"{}"


async def test_headers_about_the_connection_stop_at_the_gateway(rig, upstream):
    await exchange(
        rig, b"GET /push/x", b"Connection: X-Hop", b"X-Hop: 1", b"TE: trailers", b"Proxy-Authorization: x"
    )
    assert upstream.seen[0][0][2:] == []


async def test_compressed_bodies_stay_compressed_both_ways(rig, upstream):
    packed = gzip.compress(b'{"id": "x"}')
    upstream.answers.append(
        b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%b" % (len(packed), packed)
    )
    lines, body = await exchange(rig, b"POST /push/x", b"Content-Encoding: gzip", body=packed)
    assert (upstream.seen[0][1], body, b"Content-Encoding: gzip" in lines) == (packed, packed, True)


async def test_a_send_gains_its_key_and_keeps_every_other_byte(rig, upstream):
    body = b'{ "app_id" : "%b",\n "include_subscription_ids":["%b"], "n": 1.50e3, "s": "\\u00e9" }\n' % (
        (APP.encode(),) * 2
    )
    await exchange(rig, b"POST /push/notifications", body=body)
    before, _, after = upstream.seen[0][1].partition(b',"idempotency_key":')
    assert before + after[38:] == body


async def test_one_callers_cookies_never_reach_another(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nSet-Cookie: session=ann\r\nContent-Length: 0\r\n\r\n")
    for _ in range(2):
        await exchange(rig, b"GET /push/x")
    assert upstream.seen[1][0][2:] == []


async def test_a_redirect_is_the_callers_to_follow(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 302 Found\r\nLocation: /base/elsewhere\r\nContent-Length: 0\r\n\r\n")
    lines, _ = await exchange(rig, b"POST /push/x", body=b"{}")
    assert (lines[0], len(upstream.seen)) == (b"HTTP/1.1 302 Found", 1)


@pytest.mark.parametrize("method", [b"GET", b"PUT", b"DELETE", b"POST"])
async def test_a_dropped_keep_alive_connection_is_unknown_and_never_retried_in_secret(rig, upstream, method):
    upstream.answers += [OK, None]
    await exchange(rig, b"GET /push/x")
    lines, _ = await exchange(rig, method + b" /push/x")
    assert (b"Sendgate-Status: unknown" in lines, len(upstream.seen), len(upstream.connections)) == (
        True,
        2,
        1,
    )


async def test_more_than_a_hundred_requests_can_be_at_the_provider_at_once(rig, upstream):
    async def answer_when_all_have_come(writer):
        await until(lambda: len(upstream.seen) >= 150)
        writer.write(OK)

    upstream.answers += [answer_when_all_have_come] * 150
    answers = await asyncio.gather(*(rig.request("GET", "/push/x") for _ in range(150)))
    assert {answer.code for answer in answers} == {200}


async def test_a_caller_who_hangs_up_leaves_the_send_fully_recorded(rig, upstream, monkeypatch):
    may_answer = asyncio.Event()

    async def answer_later(writer):
        await may_answer.wait()
        writer.write(b'HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\n{"id":"42"}')

    hang_ups, hang_up = [], Caller.hang_up
    monkeypatch.setattr(Caller, "hang_up", lambda caller: hang_ups.append(hang_up(caller)))
    upstream.answers.append(answer_later)
    body = push_request("a")[3]
    _, writer = await connect(rig)
    writer.write(
        b"POST /push/notifications HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
    )
    await until(lambda: upstream.seen)
    writer.close()
    await until(lambda: hang_ups)
    may_answer.set()
    lines, answer = await exchange(rig, b"POST /push/notifications", body=body)
    assert (b"Sendgate-Status: replayed" in lines, answer, len(upstream.seen)) == (True, b'{"id":"42"}', 1)


async def test_a_body_over_a_mebibyte_passes_and_one_over_the_limit_is_refused_unread(rig, upstream):
    await exchange(rig, b"POST /push/x", body=bytes(2_000_000))
    lines, _ = await exchange(rig, b"POST /push/x", b"Content-Length: 4000000")
    assert (lines[0][9:12], [len(body) for _, body in upstream.seen]) == (b"413", [2_000_000])


async def test_the_limit_holds_for_chunked_and_compressed_bodies_too(rig, upstream):
    async def chunks():
        for _ in range(40):
            yield bytes(100_000)

    chunked = await rig.request("POST", "/push/x", data=chunks())
    packed = await rig.request(
        "POST",
        "/push/notifications",
        data=gzip.compress(bytes(4_000_000)),
        headers={"Content-Encoding": "gzip"},
    )
    assert (chunked.code, packed.code, upstream.seen) == (413, 413, [])


async def test_a_caller_that_asks_before_sending_its_body_is_told_to_go_on(rig, upstream):
    assert (await rig.request("POST", "/push/x", data=b"{}", expect100=True)).code == 200


async def test_an_event_stream_is_passed_on_as_it_comes_and_a_break_in_it_shows(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")
    reader, writer = await connect(rig)
    writer.write(b"GET /push/sms/api/v2/events HTTP/1.1\r\nHost: x\r\n\r\n")
    await reader.readuntil(b"first\r\n")
    upstream.connections[0].close()
    assert await reader.read() == b""  # with no closing chunk
    writer.close()


async def test_a_stream_ends_upstream_when_its_caller_leaves(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")
    reader, writer = await connect(rig)
    writer.write(b"GET /push/x HTTP/1.1\r\nHost: x\r\n\r\n")
    await reader.readuntil(b"first\r\n")
    writer.close()
    await until(lambda: upstream.connections[0].is_closing() and not rig.service._listener.callers)


async def test_a_head_answer_keeps_its_length(rig, upstream):
    upstream.answers.append(b"HTTP/1.1 200 OK\r\nContent-Length: 123\r\n\r\n")
    assert (await rig.request("HEAD", "/push/x")).headers["Content-Length"] == "123"


async def test_answers_with_and_without_a_body_follow_one_another_on_one_connection(rig, upstream):
    large = b"x" * 300_000
    upstream.answers += [
        b"HTTP/1.1 204 No Content\r\n\r\n",
        b"HTTP/1.1 304 Not Modified\r\nContent-Length: 7\r\n\r\n",
        b"HTTP/1.1 400 Bad Request\r\nContent-Length: 300000\r\n\r\n" + large,
        b"HTTP/1.1 400 Bad Request\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\n\r\n",
    ]
    reader, writer = await connect(rig)
    methods = [b"GET", b"GET", b"GET", b"GET", b"HEAD", b"GET"]
    writer.write(b"".join(method + b" /push/x HTTP/1.1\r\nHost: gateway\r\n\r\n" for method in methods))
    answers = [await read_message(reader) for _ in methods]
    writer.close()
    assert [(lines[0].split()[1], body) for lines, body in answers] == [
        *((b"204", b""), (b"304", b""), (b"400", large), (b"400", b"ab"), (b"200", b""), (b"200", b"{}"))
    ]


@pytest.mark.parametrize(
    ("version", "asked", "told"),
    [(b"1.0", b"", None), (b"1.0", b"keep-alive", b"keep-alive"), (b"1.1", b"close", b"close")],
)
async def test_a_connection_is_kept_or_closed_as_its_caller_asks(rig, upstream, version, asked, told):
    reader, writer = await connect(rig)
    request = b"GET /push/x HTTP/%b\r\nHost: gateway\r\nConnection: %b\r\n\r\n" % (version, asked)
    writer.write(request)
    lines, body = await read_message(reader)
    assert (lines[0], body) == (b"HTTP/%b 200 OK" % version, b"{}")
    assert dict(line.split(b": ", 1) for line in lines[1:]).get(b"Connection") == told
    if told == b"keep-alive":
        writer.write(request)
        assert (await read_message(reader))[1] == b"{}"
    else:
        assert await reader.read() == b""
    writer.close()


async def test_a_refusal_closes_a_connection_whose_body_was_never_asked_for(rig, upstream):
    lines, _ = await exchange(rig, b"POST /push/x", b"Expect: 100-continue", b"Content-Length: 9999999")
    assert b" 413 " in lines[0]
    assert b"Connection: close" in lines


@pytest.mark.parametrize("size", [2, 20_000_000])
async def test_a_drain_tells_a_kept_connection_to_close_and_lets_its_answer_be_read(rig, upstream, size):
    async def answer(writer):
        await until(lambda: listener.is_draining)
        writer.write(b"HTTP/1.1 400 Bad Request\r\nContent-Length: %d\r\n\r\n" % size + bytes(size))

    upstream.answers.append(answer)
    listener, (reader, writer) = rig.service._listener, await connect(rig)
    writer.write(b"GET /push/x HTTP/1.1\r\nHost: gateway\r\n\r\n")
    await until(lambda: upstream.seen)
    stopping = asyncio.create_task(rig.stop())
    await until(lambda: not listener.callers)
    assert listener.is_busy == (size > 2)
    lines, body = await read_message(reader)
    writer.close()
    await stopping
    assert b"Connection: close" in lines
    assert len(body) == size


async def test_the_longest_prefix_wins_and_only_whole_segments_match(rig, upstream):
    paths = [b"/push/sms/x", b"/push/smsx", b"//%70ush/x", b"/push", b"/pushy"]
    codes = [(await exchange(rig, b"GET " + path))[0][0][9:12] for path in paths]
    assert [lines[0].split()[1] for lines, _ in upstream.seen] == [
        b"/sms/x",
        b"/base/smsx",
        b"/base/x",
        b"/base",
    ]
    assert codes[-1] == b"404"


async def test_no_request_can_choose_the_host(rig, upstream):
    decoy = rig.sandbox.url.removeprefix("http://").encode()
    starts = [
        b"GET http://%b/push/x",
        b"GET /push//%b/x",
        b"GET /push/@%b/x",
        b"GET /push@%b/x",
        b"CONNECT %b",
    ]
    for start in starts:
        await exchange(rig, start % decoy, b"X-Forwarded-Host: " + decoy)
    for escape in (b"/push/../x", b"/push/%2e%2e/x", b"/push/notifications#x"):
        assert (await exchange(rig, b"POST " + escape))[0][0][9:12] == b"400"
    assert [lines[1] for lines, _ in upstream.seen] == [b"Host: " + upstream.host.encode()] * 3


async def test_tls_on_both_sides_and_an_untrusted_upstream_is_certainly_not_sent_to(rig, tmp_path):
    authority, upstream = trustme.CA(), Upstream()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")
    certificate.configure_cert(serving := ssl.create_default_context(ssl.Purpose.CLIENT_AUTH))
    server = await asyncio.start_server(upstream.serve, "127.0.0.1", 0, ssl=serving)
    url = f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    await rig.start(f"""
        tls: {{cert: both.pem, key: both.pem}}
        upstreams:
          trusted: {{provider: onesignal, url: "{url}", ca: ca.pem}}
          stranger: {{provider: onesignal, url: "{url}", retry: {{attempts: 1}}}}
    """)
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    answers = [await rig.request("POST", f"/{name}/x", ssl=trust) for name in ("trusted", "stranger")]
    assert [(answer.code, answer.status) for answer in answers] == [(200, "sent"), (502, "failed")]
    server.close()
