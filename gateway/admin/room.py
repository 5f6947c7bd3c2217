"""`/api/room`: how full the limit that stopped a message is now, and when the message would fit."""

from dataclasses import dataclass
from functools import partial

from aiohttp import web
from msgspec import Struct

from gateway import keys
from gateway.addresses import country_of
from gateway.admin import exchange
from gateway.admin.delivery_log import is_id
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.clock import NEVER
from gateway.config.describe import window_in_words
from gateway.journal.messages import Journal
from gateway.journal.usage import Usage
from gateway.ledger import Charge, Fit
from gateway.message.record import DEFERRED, REJECTED, UNDELIVERABLE, Message
from gateway.people import contacts
from gateway.policy.kinds import Limit
from gateway.policy.prices import shown
from gateway.policy.rulebook import CountryRule, Rule
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams

MOST_AT_ONCE = 100

_STOPPED = (DEFERRED, UNDELIVERABLE, REJECTED)
_MOST_RECIPIENTS = 20  # looked at, of one message


class _Reading(Struct):
    rule: Rule
    limit: Limit
    charge: Charge
    fit: Fit

    @property
    def room_at(self) -> int:
        """0 if there is room now. A reply ends a streak, and time does not."""
        until = max(self.fit.full.values(), default=0)
        return NEVER if until and self.limit.unit == "streak" else until


@dataclass(frozen=True, slots=True)
class Room:
    store: Store
    journal: Journal
    upstreams: Upstreams
    usage: Usage

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/room", self._answer)]

    async def _answer(self, request: web.Request) -> web.Response:
        ids = exchange.query(request, ("ids",)).get("ids", "").lower().split(",")
        if len(ids) > MOST_AT_ONCE or not all(map(is_id, ids)):
            raise ApiError(400, f"`ids` must be 1 to {MOST_AT_ONCE} message ids, with commas between")
        found = await self.store.transact(partial(self._read, ids))
        return answer({"messages": [_shown(message, readings) for message, readings in found if readings]})

    def _read(self, ids: list[str], tx: Transaction) -> list[tuple[Message, list[_Reading]]]:
        stopped = (message for message in self.journal.load_many(tx, ids) if message.status in _STOPPED)
        return [(message, self._readings(tx, message)) for message in stopped]

    def _readings(self, tx: Transaction, message: Message) -> list[_Reading]:
        upstream = self.upstreams.get(message.upstream)
        rules = upstream.rulebook.rules if upstream else []
        if (rule := next((each for each in rules if each.policy.name == message.policy), None)) is None:
            return []
        readings, at = [], max(tx.now, message.send_at)
        counts = _counts(tx, rule, message, has_pool=bool(upstream and upstream.config.pool))
        for limit in rule.limits:
            ledgers = [keys.ledger(rule.policy.name, limit.unit, count) + tag for count, tag in counts]
            subscribers = self.usage.subscribers(message.upstream)
            for key, most in self.usage.maxima(tx, rule, limit, ledgers, subscribers).items():
                charge = limit.charge([key], message.cost, most, tx.now, at)
                readings.append(_Reading(rule, limit, charge, tx.measure(charge)))
        return readings


def _counts(tx: Transaction, rule: Rule, message: Message, *, has_pool: bool) -> set[tuple[str, str]]:
    """The name of each count that it is under, with a person's tag if it has one. None if its record cannot tell."""
    unnamed = set(rule.per) - message.fields.keys()
    if (message.last_refused and unnamed) or (has_pool and "line" in unnamed):
        return set()
    targets = contacts.targets(tx, message.recipients[:_MOST_RECIPIENTS], message.tags[:_MOST_RECIPIENTS])
    if not targets:
        return set() if rule.by else {(rule.count(message.fields), "")}
    counts = set()
    for target in targets:
        country = {"country": country_of(target.address)} if isinstance(rule, CountryRule) else {}
        counts.add((rule.count(message.fields | country), getattr(target, rule.by) if rule.by else ""))
    return counts


def _shown(message: Message, readings: list[_Reading]) -> Document:
    """The last to have room; if all have, the policy's main limit at its fullest."""
    worst = max(readings, key=lambda each: (each.room_at, each.limit.unit != "gap", each.fit.used))
    unit = worst.limit.unit
    return {
        "id": message.id,
        "policy": message.policy,
        "used": shown(unit, worst.fit.used),
        "max": shown(unit, worst.charge.max),
        "cost": shown(unit, worst.charge.cost),
        "window": window_in_words(worst.rule.policy, is_gap=unit == "gap"),
        "is_full": worst.room_at > 0,
        "room_at": moment(worst.room_at),
    }
