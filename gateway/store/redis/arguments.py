"""What one call of a script is given. `lua/prelude.lua` reads it.

A script is given every key that it may touch. The first is always the bare `{namespace}`, which never exists. So
a cluster runs no script while the slot is being moved, when some of the keys could be on either server.
"""

from collections import defaultdict
from itertools import count

from msgspec.msgpack import encode

from gateway.store.redis.pipeline import Command


class Arguments:
    """The request names a record, a set or a ledger by its number, which it gets when it is first looked up."""

    __slots__ = ("ledgers", "records", "request", "sets", "values")

    def __init__(self) -> None:
        self.records: defaultdict[str, int] = defaultdict(count(1).__next__)
        self.sets: defaultdict[str, int] = defaultdict(count(1).__next__)
        self.ledgers: defaultdict[str, int] = defaultdict(count(1).__next__)
        self.request: list[object] = []  # flat, since making tables is most of what a script costs
        self.values: list[bytes] = []  # apart, since the server's MessagePack has no type for bytes

    def words(self, prefix: str, now: int, store_format: int) -> Command:
        """Those that follow the script's name."""
        keys = [prefix]
        for kind, names in (
            ("r:", self.records),
            ("s:", self.sets),
            ("l:", self.ledgers),
            ("x:", self.sets),
            ("b:", self.ledgers),
        ):
            keys += map((prefix + kind).__add__, names)
        head = encode((now, store_format, len(self.records), len(self.sets), len(self.ledgers)))
        return len(keys), *keys, *self.values, head, encode(self.request)
