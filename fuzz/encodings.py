"""A body is decoded or refused, and an edit is encoded so that it reads the same. Input: headers, then the body."""

from gateway import codings
from gateway.wire import Headers, Request, Response, Unreadable

WORDS = [
    *codings.CODINGS,
    ",",
    "\ufeff",
    "charset=",
    "latin1",
    "shift_jis",
    "windows-1252",
    "gb18030",
    "big5",
]


def seeds():
    for names in (*([name] for name in codings.CODINGS), ["gzip", "br"], []):
        for charset in ("utf-8", "utf-8-sig", "utf-16", "utf-32-be", "iso-8859-1"):
            body = codings.encode('{"to": "zoë"}'.encode(charset), names)
            yield f"{','.join(names)}\ncharset={charset}\n".encode() + body


def check(data):
    coding, kind, body, *_ = [*data.split(b"\n", 2), b"", b""]
    headers = Headers({"Content-Encoding": coding.decode("latin-1"), "Content-Type": kind.decode("latin-1")})
    Response(200, headers, body).json()
    request = Request("POST", "/", "", headers, body)
    try:
        content = request.content()
        edited = request.with_content(content)
    except Unreadable:
        return
    assert edited.content() == content
