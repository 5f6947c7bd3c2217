"""How full each limit is now."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.addresses import mask
from gateway.config.model import FailureRate, Ramp
from gateway.journal import failure_rates, lines, ramps
from gateway.journal.catalog import Catalog
from gateway.ledger import Charge, Fit
from gateway.policy.failure_rate import State, latest
from gateway.policy.kinds import Limit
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
    amount: int  # `used`, in the ledger's own unit
    charge: Charge  # of nothing, by which it was measured

    @property
    def ratio(self) -> float:
        return self.used / self.max if self.max else 1.0


class Failures(Struct):
    """One count of a `failure_rate` policy."""

    per: dict[str, str]
    state: State
    failures: int
    outcomes: int
    tolerated: int
    closed_until: int  # 0 if a message may go now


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
                if rule.limits and not usage.get(rule.policy.name):  # one upstream may not enforce it
                    usage[rule.policy.name] = await self.counts_of(rule, self.subscribers(upstream.name))
        return usage

    async def counts_of(self, rule: Rule, subscribers: int | None) -> list[Count]:
        name, limit = rule.policy.name, rule.limits[0]
        if rule.maximum(limit, subscribers) is None:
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

        def measure(tx: Transaction) -> list[tuple[Charge, Fit]]:
            maxima = self.maxima(tx, rule, limit, ledgers, subscribers)
            charges = (limit.charge([key], 0, most, tx.now, tx.now) for key, most in maxima.items())
            return [(charge, tx.measure(charge)) for charge in charges]

        found = [
            Count(
                per,
                shown(limit.unit, fit.used),
                shown(limit.unit, charge.max),
                0 if rule.counts_streak else fit.frees_at,
                fit.used,
                charge,
            )
            for per, (charge, fit) in zip(ledgers.values(), await self.store.transact(measure), strict=True)
        ]
        return sorted(found, key=lambda count: -count.used)

    def maxima(
        self, tx: Transaction, rule: Rule, limit: Limit, ledgers: Collection[str], subscribers: int | None
    ) -> dict[str, int]:
        """Of each ledger as it stands now; none while the limit is not enforced."""
        if (maximum := rule.maximum(limit, subscribers)) is None:
            return {}
        maxima = dict.fromkeys(ledgers, maximum)
        if isinstance(ramp := limit.max, Ramp):
            where = (
                []
                if rule.by
                else [n for n, u in self.upstreams.items() if rule.policy in u.rulebook.policies]
            )
            maxima = {key: ramps.grown_to(tx, ramp, key, keys.count_of(key), where) for key in ledgers}
        for upstream in self.upstreams.values():
            if upstream.lines and rule in upstream.rulebook.rules:
                view = lines.load(tx, upstream.name)
                maxima = {key: view.maximum(rule.policy, key, most, tx.now) for key, most in maxima.items()}
        return maxima

    async def failures_by_policy(self) -> dict[str, list[Failures]]:
        """Closed counts first, then the worst. Of those for each person, only closed ones are seen, and unnamed."""
        found = {}
        for name, rule in {rule.policy.name: rule for rule in self.upstreams.rules()}.items():
            if isinstance(settings := rule.policy.rule, FailureRate):
                closed = await self.store.members(keys.closed_counts(name), limit=_MOST_MEASURED)
                known = [] if rule.by else (await self.catalog.counts(rule))[:_MOST_MEASURED]
                counts = sorted({*closed, *(keys.ledger(name, "nothing", count) for count in known)})
                found[name] = await self.store.transact(partial(self._failures, settings, counts))
        return found

    def _failures(self, rule: FailureRate, counts: list[str], tx: Transaction) -> list[Failures]:
        found = []
        for key in counts:
            gate = failure_rates.gate_of(tx, key)
            if (state := gate.state(rule, tx.now)) == "trying":
                outcomes, of = [failed for failed in gate.trials.values() if failed is not None], rule.trials
            else:
                outcomes, of = [*latest(failure_rates.outcomes_of(tx, key), rule).values()], rule.of_last
            per, until = self._shown(keys.count_of(key)), gate.refuses_until(rule, tx.now)
            found.append(Failures(per, state, sum(outcomes), len(outcomes), rule.tolerated(of), until))
        return sorted(
            found, key=lambda count: (not count.closed_until, count.state == "open", -count.failures)
        )

    def _shown(self, count: str) -> dict[str, str]:
        return self.upstreams.conceal(keys.parse_count_name(count))
