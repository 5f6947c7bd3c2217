"""The Lua scripts. Redis has no `require`, so each is the files it needs, joined."""

from hashlib import sha1
from importlib.resources import files


class Text:
    def __init__(self, source: bytes) -> None:
        self.source = source
        self.digest = sha1(source, usedforsecurity=False).hexdigest().encode()


class Script:
    def __init__(self, *parts: str, flags: str = "") -> None:
        """Without flags, a server at `maxmemory` refuses the script before it starts."""
        folder = files("gateway.store.redis") / "lua"
        body = b"".join((folder / f"{part}.lua").read_bytes() for part in ("prelude", *parts))
        self.with_flags = Text(f"#!lua flags={flags}\n".encode() + body)
        self.plain = Text(body)  # for Redis 6, which knows no flags


_SETS = "lifespans", "sets"
_TRANSACTION = "records", *_SETS, "ledgers", "fit", "transaction"
CHECK = Script(*_TRANSACTION, "check", flags="allow-oom")
TRANSACT = Script(*_TRANSACTION, "transact")
TRANSACT_IN_RESERVE = Script(*_TRANSACTION, "transact", flags="allow-oom")
MEMBERS = Script(*_SETS, "members", flags="allow-oom")  # it only removes
COUNT = Script(*_SETS, "count", flags="allow-oom")  # likewise
PROLONG = Script("ledgers", "prolong")

ALL = (TRANSACT, TRANSACT_IN_RESERVE, MEMBERS, COUNT, PROLONG)
