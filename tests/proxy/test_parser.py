import random

import pytest

from gateway.proxy.parser import AnswerParser, RequestParser

POST = b"POST /a HTTP/1.1\r\nHost: x\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n"
H2C = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
NEXT = b"GET /next HTTP/1.1\r\nHost: x\r\n\r\n"

in_pieces = pytest.mark.parametrize("size", [1, 7, 2**15])


def fed(parser, data, size):
    for start in range(0, len(data), size):
        if not parser.error:
            parser.feed(data[start : start + size])
    return parser


def complete(parser):
    return [(each.target, bytes(each.body)) for each in parser.requests if each.is_complete]


@in_pieces
@pytest.mark.parametrize("offer", [b"", H2C])
def test_a_body_is_read_whether_or_not_an_upgrade_is_offered(offer, size):
    requests = [
        POST + offer + b"Content-Length: %d\r\n\r\n%b" % (len(NEXT), NEXT),
        POST + offer + CHUNKED + b"\r\n1;note=x\r\na\r\n2\r\nbc\r\n0\r\n\r\n",
        POST + offer + b"\r\n",
        NEXT,
    ]
    parser = fed(RequestParser(), b"".join(requests), size)
    assert (complete(parser), parser.error) == (
        [("/a", NEXT), ("/a", b"abc"), ("/a", b""), ("/next", b"")],
        None,
    )


@in_pieces
def test_headers_lose_only_their_padding_and_a_trailer_never_becomes_one(size):
    head = POST + b"Empty:\r\nPadded: \t a b \t\r\nBlank:  \r\n" + CHUNKED
    parser = fed(RequestParser(), head + b"\r\n0\r\nAuthorization: late\r\n\r\n" + NEXT, size)
    assert [list(each.headers.items())[1:] for each in parser.requests] == [
        [("Empty", ""), ("Padded", "a b"), ("Blank", ""), ("Transfer-Encoding", "chunked")],
        [],
    ]


@in_pieces
@pytest.mark.parametrize("offer", [b"", H2C])
@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: 5\r\n" + CHUNKED + b"\r\n0\r\n\r\n",
        CHUNKED + b"Content-Length: 5\r\n\r\n0\r\n\r\n",
        b"Content-Length: 0\r\nContent-Length: 1\r\n\r\n",
        *(
            b"Content-Length: %b\r\n\r\na" % length
            for length in (b"+1", b"-1", b"1, 1", b"0x1", b"", b"9" * 30)
        ),
        *(
            b"Transfer-Encoding: %b\r\n\r\n0\r\n\r\n" % coding
            for coding in (b"gzip, chunked", b"chunked, identity", b"xchunked", b"", b"chunked, chunked")
        ),
        CHUNKED * 2 + b"\r\n0\r\n\r\n",
        b"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
        *(
            CHUNKED + b"\r\n%b\r\n0\r\n\r\n" % chunk
            for chunk in (b"zz\r\na", b"-1\r\na", b"0x1\r\na", b"1\na", b"1\r\nab", b"1;\nx\r\na", b"f" * 17)
        ),
        b"A: b\nContent-Length: 1\r\n\r\na",
        b"A: b\rContent-Length: 1\r\n\r\na",
        b"A: b\r\n folded\r\n\r\n",
        b"Host: y\r\n\r\n",
        b"Content-Type: a/b\r\ncontent-type: c/d\r\n\r\n",
    ],
)
def test_a_request_that_could_be_read_in_two_ways_ends_the_connection(rest, offer, size):
    parser = fed(RequestParser(), NEXT + POST + offer + rest + NEXT, size)
    assert parser.error
    assert complete(parser) == [("/next", b"")]


@pytest.mark.parametrize(
    "start",
    [
        b"GET /a HTTP/1.1\r\n\r\n",
        b"GET /a\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"\x16\x03\x01",
        b"POST /a HTTP/1.0\r\n" + CHUNKED + b"\r\n",
    ],
)
def test_what_is_not_http_1_is_refused(start):
    parser = fed(RequestParser(), start, 1)
    assert (bool(parser.error), list(parser.requests)) == (True, [])


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (b"", b"\r\n"),
        (b"GET /", b"a"),
        (POST, b"a"),
        (POST + b"A: ", b"a"),
        (POST + b"A: ", b" "),
        (POST, b"A: b\r\n"),
        (POST + CHUNKED + b"\r\n", b"0"),
        (POST + CHUNKED + b"\r\n1;", b"a"),
        (POST + CHUNKED + b"\r\n0\r\n", b"A: b\r\n"),
    ],
)
def test_nothing_but_a_body_can_go_on_for_ever(start, filler):
    assert fed(RequestParser(), start + filler * (140_000 // len(filler)), 4096).error


@pytest.mark.parametrize(("over", "is_refused"), [(0, False), (1, True)])
def test_the_limits_on_a_head_are_exact(over, is_refused):
    for headers in (b"A: b\r\n" * (255 + over), b"A: %b\r\n" % (b"b" * (2**16 + over))):
        assert bool(fed(RequestParser(), POST + headers + b"\r\n", 2**15).error) == is_refused


@in_pieces
def test_a_sloppy_answer_is_still_read(size):
    sloppy = b"HTTP/1.1 200\nA: b\x01\r\n" + H2C + CHUNKED + b"\r\n2 \r\n{}\r\n0\r\n\r\n"
    (answer,) = fed(AnswerParser(), sloppy, size).answers
    assert (answer.status, answer.headers["A"], answer.body, answer.is_complete) == (
        200,
        "b\x01",
        b"{}",
        True,
    )


@pytest.mark.parametrize(
    ("kind", "start"), [(RequestParser, POST + H2C), (AnswerParser, b"HTTP/1.1 200 OK\r\nA: b\r\n")]
)
def test_no_damage_puts_a_line_break_in_a_head_or_a_callback_at_a_loss(kind, start):
    rng, whole = random.Random(1), start + CHUNKED + b"\r\n2\r\n{}\r\n0\r\nT: u\r\n\r\n"
    for _ in range(5000):
        data = bytearray(whole * 2)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 2)] = rng.choice(
                [b"\r", b"\n", b"\r\n", b" ", b":", b"\0", b"\xff", b""]
            )
        parser = fed(kind(), bytes(data), rng.choice([1, 5, 1000]))
        assert "callback" not in str(parser.error), data
        for each in parser.requests if kind is RequestParser else parser.answers:
            text = "".join([getattr(each, "reason", ""), *each.headers, *each.headers.values()])
            assert not {"\r", "\n"} & set(text), data
