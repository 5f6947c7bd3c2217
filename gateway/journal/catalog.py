"""Small registers of what traffic has been seen: upstreams, accounts, campaigns, and each policy's counts.

They let the operator, a reply or an erasure find keys that no request names. They are written behind the
traffic, about once a second, since nothing is promised on their strength.
"""

from collections import defaultdict
from collections.abc import Iterable, Set

from gateway import keys
from gateway.clock import DAY, HOUR
from gateway.journal import ramps
from gateway.policy.checks import Check
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, Transaction

LIFETIME = 400 * DAY
MOST_LISTED = 1000
MOST_FROM_REFUSALS = 100  # names for one register, in a day

_MOST_REMEMBERED = 20_000
_RECENT_KEYS = 64


class Catalog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._unwritten: dict[tuple[str, str], int] = {}
        self._noted: set[tuple[str, str]] = set()
        self._first_sent: dict[tuple[str, str], int] = {}  # by upstream and line; not yet written
        self._noted_since = 0
        self._from_refusals: dict[str, set[str]] = defaultdict(set)
        self._from_refusals_since = store.clock.now()
        self.recent: dict[str, dict[str, Check]] = defaultdict(dict)  # policy -> ledger -> latest check

    def note(self, register: str, member: str, lasts: int = LIFETIME) -> None:
        if (entry := (register, member)) not in self._noted and len(self._unwritten) < _MOST_REMEMBERED:
            self._noted.add(entry)
            self._unwritten[entry] = lasts

    def note_sent(self, upstream: str, line: str, at: int) -> None:
        if (entry := (upstream, line)) not in self._noted and len(self._first_sent) < _MOST_REMEMBERED:
            self._noted.add(entry)
            self._first_sent.setdefault(entry, at)

    def takes_from_refusal(self, register: str, name: str) -> bool:
        """A refused request is under no limit, so only a few of the names that such requests bring are noted."""
        if len(names := self._from_refusals[register]) < MOST_FROM_REFUSALS:
            names.add(name)
        return name in names

    def note_count(self, policy: str, count: str, window: int) -> None:
        if count:
            self.note(keys.counts_of(policy), count, window + DAY)

    def note_charged(self, checks: Iterable[Check]) -> None:
        for check in checks:
            name, charge = check.policy.name, check.charge
            if (
                check.count
                and not check.per_content
                and (keys.counts_of(name), check.count) not in self._noted
            ):
                self.note_count(name, check.count, charge.window)
            if len(charge.keys) != 1:  # a check of thousands is not worth its memory
                continue
            recent = self.recent[name]
            # A stream of people on their first message should not push out those who are near their cap.
            if check.fit.used or not check.by or charge.cost >= charge.max or len(recent) < _RECENT_KEYS:
                recent[charge.keys[0]] = check
                if len(recent) > _RECENT_KEYS:
                    del recent[next(iter(recent))]

    def note_full(self, checks: Iterable[Check]) -> None:
        """So that a person's count that refuses is seen, even if it filled before a restart or on another gateway."""
        for check in checks:
            if check.by and check.fit.full and len(check.charge.keys) == 1:
                recent = self.recent[check.policy.name]
                recent[check.charge.keys[0]] = check
                if len(recent) > _RECENT_KEYS:
                    del recent[next(iter(recent))]

    def forget(self, tags: Set[str]) -> None:
        for recent in self.recent.values():
            for key in [key for key, check in recent.items() if any(t.tag in tags for t in check.targets)]:
                del recent[key]

    async def flush(self) -> None:
        now = self._store.clock.now()
        if now > self._noted_since + HOUR or len(self._noted) > _MOST_REMEMBERED:
            self._noted, self._noted_since = set(), now  # so that what is still in use is written again
        if now > self._from_refusals_since + DAY:
            self._from_refusals.clear()
            self._from_refusals_since = now
        entries, first_sent = dict(self._unwritten), dict(self._first_sent)
        if not (entries or first_sent):
            return

        def write(tx: Transaction) -> None:
            for (register, member), lasts in entries.items():
                tx.add(register, member, tx.now + lasts)
            for (upstream, line), at in first_sent.items():
                ramps.note_history(tx, upstream, line, at)

        await self._store.transact(write)
        for entry in entries:
            self._unwritten.pop(entry, None)
        for entry in first_sent:
            self._first_sent.pop(entry, None)

    async def members(self, register: str) -> list[str]:
        await self.flush()
        return await self._store.members(register, limit=MOST_LISTED)

    async def upstreams(self, configured: Iterable[str]) -> list[str]:
        """Those that are configured, and those that only the delivery log remembers."""
        return sorted({*configured, *await self.members(keys.UPSTREAMS)})

    async def scopes(self) -> set[str]:
        return {*await self.members(keys.SCOPES), *await self.members(keys.REFUSED_SCOPES)}

    async def counts(self, rule: Rule) -> list[str]:
        """The names of a policy's counts, as `keys.count_name` writes them."""
        if rule.per_content:  # see `journal/texts.py`
            return []
        if not rule.per:
            return [""]
        return await self.members(keys.counts_of(rule.policy.name))

    async def person_ledgers(self, rules: Iterable[Rule]) -> list[str]:
        """The prefixes of all ledgers that are kept per person."""
        by_name = {rule.policy.name: rule for rule in rules if rule.by == "person"}
        return [
            keys.ledger(name, limit.unit, count)
            for name, rule in by_name.items()
            for count in await self.counts(rule)
            for limit in rule.limits
        ]
