"""How full each limit is now."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec import Struct

from gateway import keys
from gateway.addresses import mask
from gateway.config.model import Ramp
from gateway.journal import ramps
from gateway.journal.catalog import Catalog
from gateway.ledger import Fit
from gateway.policy.prices import shown
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams

_MOST_MEASURED = 250


class Count(Struct):
    per: dict[str, str]  # the values that this count is for; an address is masked
    used: float
    max: float
    frees_at: int  # when its oldest entry stops counting; 0 if it is empty, or only a reply will free it

    @property
    def ratio(self) -> float:
        return self.used / self.max if self.max else 1.0


@dataclass(frozen=True, slots=True)
class Usage:
    store: Store
    catalog: Catalog
    upstreams: Upstreams
    subscribers: Callable[[str], int | None]

    async def by_policy(self) -> dict[str, list[Count]]:
        """Each counting policy's counts, fullest first.

        Of the counts for each person, which may be millions, only those this gateway charged most recently are seen.
        """
        usage: dict[str, list[Count]] = {}
        for upstream in self.upstreams.values():
            for rule in upstream.rulebook.rules:
                if rule.limits and rule.policy.name not in usage:
                    usage[rule.policy.name] = await self._of(rule, self.subscribers(upstream.name))
        return usage

    async def _of(self, rule: Rule, subscribers: int | None) -> list[Count]:
        name, limit = rule.policy.name, rule.limits[0]
        if (maximum := rule.maximum(limit, subscribers)) is None:
            return []
        ledgers: dict[str, dict[str, str]] = {}
        for key, check in self.catalog.recent.get(name, {}).items():
            if check.unit is limit.unit:
                who = (
                    {"person" if check.by == "person" else "recipient": mask(check.targets[0].address)}
                    if check.by
                    else {}
                )
                ledgers[key] = self._shown(check.count) | who
        if not rule.by:
            counts = (await self.catalog.counts(rule))[:_MOST_MEASURED]
            ledgers |= {keys.ledger(name, limit.unit, count): self._shown(count) for count in counts}

        def measure(tx: Transaction) -> list[tuple[int, Fit]]:
            maxima = dict.fromkeys(ledgers, maximum)
            if isinstance(ramp := limit.max, Ramp):
                where = (
                    []
                    if rule.by
                    else [n for n, u in self.upstreams.items() if rule.policy in u.rulebook.policies]
                )
                maxima = {key: ramps.grown_to(tx, ramp, key, keys.count_of(key), where) for key in ledgers}
            return [
                (most, tx.measure(limit.charge([key], 0, most, tx.now, tx.now)))
                for key, most in maxima.items()
            ]

        found = [
            Count(
                per,
                shown(limit.unit, fit.used),
                shown(limit.unit, most),
                0 if rule.counts_streak else fit.frees_at,
            )
            for per, (most, fit) in zip(ledgers.values(), await self.store.transact(measure), strict=True)
        ]
        return sorted(found, key=lambda count: -count.used)

    def _shown(self, count: str) -> dict[str, str]:
        return self.upstreams.conceal(keys.parse_count_name(count))
