"""How full each limit is now."""

from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.addresses import mask
from gateway.delivery.gateway import Gateway
from gateway.ledger import Charge, Fit
from gateway.policy.rulebook import Rule
from gateway.store.base import Transaction

_MOST_MEASURED = 250


class Usage(Struct):
    per: dict[str, str]  # the values that this count is for; an address is masked
    used: int
    max: int
    frees_at: int  # when its oldest entry stops counting; 0 if it is empty, or only a reply will free it

    @property
    def ratio(self) -> float:
        return self.used / self.max if self.max else 1.0


async def by_policy(gateway: Gateway) -> dict[str, list[Usage]]:
    """Each counting policy's counts, fullest first.

    Of the counts for each person, which may be millions, only those this gateway charged most recently are seen.
    """
    usage: dict[str, list[Usage]] = {}
    for route in gateway.ctx.routes.values():
        for rule in route.rulebook.rules:
            if rule.limits and rule.policy.name not in usage:
                usage[rule.policy.name] = await _of(gateway, rule, gateway.audiences.subscribers(route.name))
    return usage


async def _of(gateway: Gateway, rule: Rule, subscribers: int | None) -> list[Usage]:
    ctx, name, limit = gateway.ctx, rule.policy.name, rule.limits[0]
    if (maximum := rule.maximum(limit, subscribers)) is None:
        return []
    ledgers: dict[str, dict[str, str]] = {}
    for key, booking in ctx.catalog.recent.get(name, {}).items():
        demand = booking.demand
        if demand.unit is limit.unit:
            who = (
                {"person" if demand.by == "person" else "recipient": mask(demand.targets[0].address)}
                if demand.by
                else {}
            )
            ledgers[key] = keys.parse_count_name(demand.count) | who
    if not rule.by:
        counts = (await ctx.catalog.counts(rule))[:_MOST_MEASURED]
        ledgers |= {keys.ledger(name, limit.unit, count): keys.parse_count_name(count) for count in counts}

    now = ctx.clock.now()
    fits = await ctx.store.transact(
        partial(_measure, [limit.charge([key], 0, maximum, now, now) for key in ledgers])
    )
    found = [
        Usage(per, fit.used, maximum, 0 if rule.counts_streak else fit.frees_at)
        for per, fit in zip(ledgers.values(), fits, strict=True)
    ]
    return sorted(found, key=lambda usage: -usage.used)


def _measure(charges: list[Charge], tx: Transaction) -> list[Fit]:
    return [tx.measure(charge) for charge in charges]
