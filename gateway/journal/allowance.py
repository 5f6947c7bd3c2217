"""What refusals may take of the store as records of their own: a bucket of bytes for each source, and one for all.

A source is a client on an upstream. Without `clients` it is a credential, which anybody can make up. So those that
have had no record yet are one source together, and a loop that changes its credential has no more than any other.
"""

from dataclasses import dataclass

from gateway.message.record import Message

# At once, and over the time for which a record is kept.
BURST, REFILL = 2_000_000, 6_000_000
SOURCES_AT_FULL_RATE = 4
MOST_SOURCES = 10_000

# What a record and its indexes take on Valkey, which needs more than SQLite.
_RECORD, _RECIPIENT, _CAMPAIGN = 1100, 450, 500

Source = tuple[str, str]  # an upstream, and a client's name or a credential's tag; or neither, for newcomers


@dataclass(slots=True)
class _Bucket:
    shares: int = 1
    spent: float = 0
    at: int = 0

    def left(self, now: int, kept_for: int) -> float:
        self.spent, self.at = max(0, self.spent - (now - self.at) * self.shares * REFILL / kept_for), now
        return self.shares * BURST - self.spent


class Allowance:
    def __init__(self) -> None:
        self._all = _Bucket(SOURCES_AT_FULL_RATE)
        self._sources: dict[Source, _Bucket] = {}

    def source_of(self, message: Message) -> Source:
        source = message.upstream, message.client or message.credential
        return source if message.client or source in self._sources else (message.upstream, "")

    def take(self, source: Source, message: Message, now: int, kept_for: int) -> bool:
        """Whether the message may have a record. If so, it has been paid for."""
        bucket = self._bucket(source)
        if (left := bucket.left(now, kept_for)) < _RECORD + _RECIPIENT * len(message.tags):
            return False
        # A scheduled message is kept from its time, and so for longer.
        if left < (cost := _size(message) * (1 + max(0, message.send_at - now) / kept_for)):
            return False
        bucket.spent += cost  # even if it gets nothing, so that a loop never passes for a quiet source
        kept_for_the_quiet = BURST if bucket.spent > BURST / 10 else 0
        if self._all.left(now, kept_for) - kept_for_the_quiet < cost:
            return False
        self._all.spent += cost
        self._bucket((message.upstream, message.client or message.credential))
        return True

    def _bucket(self, source: Source) -> _Bucket:
        """The source that was refused longest ago makes room."""
        self._sources[source] = bucket = self._sources.pop(source, None) or _Bucket()
        if len(self._sources) > MOST_SOURCES:
            del self._sources[next(iter(self._sources))]
        return bucket


def _size(message: Message) -> int:
    text = "".join((message.reason, message.key, *message.fields.values(), *message.recipients))
    indexes = _RECIPIENT * len(message.tags) + (
        _CAMPAIGN + 6 * len(message.campaign) if message.campaign else 0
    )
    return _RECORD + indexes + len(text.encode(errors="replace"))
