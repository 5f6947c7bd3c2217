"""The Lua scripts. Redis has no `require`, so each is the files it needs, joined."""

from hashlib import sha1
from importlib.resources import files


class Script:
    def __init__(self, *parts: str) -> None:
        folder = files("gateway.store.redis") / "lua"
        self.source = b"".join((folder / f"{part}.lua").read_bytes() for part in ("prelude", *parts))
        self.digest = sha1(self.source, usedforsecurity=False).hexdigest().encode()


TRANSACT = Script("sets", "ledgers", "fit", "transact")
TRANSACT_IN_RESERVE = Script("reserve", "sets", "ledgers", "fit", "transact")
MEMBERS = Script("sets", "members")
COUNT = Script("sets", "count")
PROLONG = Script("ledgers", "prolong")

ALL = (TRANSACT, MEMBERS, COUNT, PROLONG)
