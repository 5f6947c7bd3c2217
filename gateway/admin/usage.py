"""`/api/usage`: who has used a limit, and when it will be full at the present rate."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from msgspec.structs import replace

from gateway import keys
from gateway.admin import attribution, exchange
from gateway.admin.attribution import BY, OTHER, Attribution
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.clock import MINUTE, NEVER
from gateway.config.describe import window_in_words
from gateway.config.problems import suggest
from gateway.journal.usage import Usage
from gateway.ledger import Charge, Fit
from gateway.policy.prices import shown
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams

MOST_ROWS = 50

_PRESENT = 10 * MINUTE  # the span over which a rate is taken, or a quarter of a short window
_MOST_ESTIMATES = 30


@dataclass(frozen=True, slots=True)
class UsageReport:
    store: Store
    upstreams: Upstreams
    usage: Usage
    attribution: Attribution

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/usage", self._answer)]

    async def _answer(self, request: web.Request) -> web.Response:
        given = exchange.query(request, ("policy", "by", "per"))
        if (by := given.get("by", "campaign")) not in BY:
            raise ApiError(400, f"there is no such `by`; {suggest(by, BY)}")
        upstream, rule = self._limit(given.get("policy", ""))
        wanted, unit = keys.parse_count_name(given.get("per", "")), rule.limits[0].unit
        if not wanted.keys() <= set(fields := () if attribution.has_many_counts(rule) else rule.per):
            can = f"only {' and '.join(fields)}" if fields else "no field"
            raise ApiError(400, f"`per` can name {can} for this policy; write it as `field=value`")

        counts, total, maximum, full_at = None, None, None, None
        if not attribution.has_many_counts(rule):
            found = await self.usage.counts_of(rule, self.usage.subscribers(upstream))
            found = [count for count in found if wanted.items() <= count.per.items()]
            counts, total = {keys.count_of(c.charge.keys[0]) for c in found}, sum(c.amount for c in found)
            if found:
                fullest = max(found, key=lambda count: count.ratio)
                maximum = fullest.max if len(found) == 1 else None
                full_at = await _full_at(self.store, fullest.charge, fullest.amount)
        used = attribution.rows(await self.attribution.slices(rule, by, counts), total)
        now = self.store.clock.now()
        return answer(
            {
                "policy": rule.policy.name,
                "by": by,
                "unit": unit,
                "window": window_in_words(rule.policy),
                "since": moment(attribution.window_start(attribution.traced_window(rule, now, now))),
                "used": shown(unit, used.total()),
                "max": maximum,
                "full_at": full_at and moment(full_at),
                "rows": self._rows(used, by, unit),
            }
        )

    def _limit(self, name: str) -> tuple[str, Rule]:
        """With the first upstream that enforces it."""
        limits = {
            rule.policy.name: (upstream.name, rule)
            for upstream in reversed(self.upstreams.values())
            for rule in upstream.rulebook.rules
            if rule.limits and rule.maximum(rule.limits[0], self.usage.subscribers(upstream.name)) is not None
        }
        if name in limits:
            return limits[name]
        if any(name == policy.name for policy in self.upstreams.config.all_policies()):
            raise ApiError(400, "that policy counts nothing, is switched off, or lacks subscribers or prices")
        if not limits:
            raise ApiError(400, "the policy file has no limits")
        raise ApiError(400, f"`policy` must name a limit; {suggest(name, sorted(limits))}")

    def _rows(self, used: Counter[str], by: str, unit: str) -> list[Document]:
        named: Counter[str] = Counter()
        for name, amount in used.items():
            named[name if name == OTHER else self.upstreams.conceal({by: name})[by]] += amount
        largest = Counter(dict((named - Counter({OTHER: named[OTHER]})).most_common(MOST_ROWS)))
        largest[OTHER] = named.total() - largest.total()
        ranked = sorted((+largest).items(), key=lambda row: (-row[1], row[0]))
        return [{"name": name or None, "used": shown(unit, amount)} for name, amount in ranked]


async def _full_at(store: Store, limit: Charge, used: int) -> int | None:
    """None if the window would move on first. `limit` asks one ledger about the present, and takes nothing."""
    now, ledger = limit.at, replace(limit, max=NEVER)
    if used >= limit.max:
        return now

    async def held(**changes: int | None) -> int:
        return (await store.transact(partial(_measure, replace(ledger, **changes)))).used

    # A large limit's entries are on a grid, so the span begins on it.
    began = (now - min(_PRESENT, limit.window // 4)) // limit.grain * limit.grain
    began = max(began, (limit.period_start or 0) - 1)
    if not (rate := await held(window=now - began, period_start=None) / (now - began)):
        return None
    if limit.period_start is not None:
        at = now + round((limit.max - used) / rate)
        return at if at < limit.expires else None
    # Each estimate leaves time for more of what is counted now to run out, which puts the next one later.
    for _ in range(_MOST_ESTIMATES):
        if (at := now + round((limit.max - used) / rate)) > now + limit.window:
            return None
        if (left := await held(at=at)) >= used:
            break
        used = left
    return at


def _measure(charge: Charge, tx: Transaction) -> Fit:
    return tx.measure(charge)
