"""Bringing one message's charges on the volume limits into line with the provider's report of it.

The charges are stored with the message, and replaced in the same transaction as the ledgers change. So a
report can be applied any number of times.
"""

from msgspec import msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, MINUTE, NEVER, SECOND
from gateway.config.model import Multiple
from gateway.delivery import charges, lanes
from gateway.delivery.context import Context, Route
from gateway.delivery.message import CANCELLED, SENT, Held, Message
from gateway.ledger import Entry
from gateway.policy.rulebook import Rule
from gateway.policy.subject import Subject
from gateway.providers.reports import Report
from gateway.store.base import Transaction

_FOLLOWED_FOR = 2 * DAY  # OneSignal finishes a throttled or per-time-zone message within a day
_STILL_GOING_STEP = MINUTE
_CLOCKS_DIFFER = 2 * SECOND


def volume_rules(route: Route) -> list[Rule]:
    """The limits on an account's deliveries as a whole, which is all that the provider reports."""
    return [
        rule
        for rule in route.rulebook.outbound("send")
        for limit in rule.limits
        if limit.unit == "messages"
        and not rule.by
        and (rule.policy.from_plan or isinstance(limit.max, Multiple))
    ]


class Recount:
    def __init__(self, ctx: Context, route: Route, account: str, subscribers: int | None) -> None:
        self._ctx = ctx
        self._route = route
        self._subscribers = subscribers or 0
        self._policies = {rule.policy.name for rule in volume_rules(route)}
        self._fields = {"upstream": route.name, "operation": "send", "account": account, "line": ""}

    def register(self) -> None:
        """So that the operator sees the account's usage before any send of the gateway's own."""
        for rule in volume_rules(self._route):
            self._ctx.catalog.note_count(rule.policy.name, rule.count(self._fields), DAY)

    def apply(self, tx: Transaction, report: Report, sending_since: int = NEVER) -> None:
        """`sending_since` is when the oldest send began that has yet to learn its id. This could be that one."""
        name = self._route.name
        own = self._ctx.journal.find(tx, name, report.id)
        may_be_own = own is None and report.send_at >= sending_since - _CLOCKS_DIFFER
        if report.send_at <= tx.now and (may_be_own or not report.final):
            tx.add(keys.unfinished(name), report.id, report.send_at + _FOLLOWED_FOR)
        else:
            tx.remove(keys.unfinished(name), report.id)

        key = keys.foreign_charges(name, report.id)
        foreign = msgpack.decode(stored, type=list[Held]) if (stored := tx.get(key)) else []
        wanted = []
        if own:
            self._apply_to_own(tx, own, report)
        else:
            remaining = self._subscribers if report.remaining is None else report.remaining
            deliveries = report.delivered + (0 if report.final else remaining)
            wanted = self._charges(tx, self._fields, deliveries, _moment(report, report.send_at, tx.now))
        if self._exchange(tx, foreign, wanted):
            if wanted:
                tx.put(key, msgpack.encode(wanted), max(held.entry.expires for held in wanted))
            else:
                tx.delete(key)

    def _apply_to_own(self, tx: Transaction, message: Message, report: Report) -> None:
        if message.status not in (SENT, CANCELLED):
            return
        current = [held for held in message.held if held.policy in self._policies]
        deliveries = report.delivered
        if not report.final:
            deliveries = max([deliveries + (report.remaining or 0), *(held.entry.weight for held in current)])
        started = max((held.entry.stamp for held in current), default=report.send_at)
        wanted = self._charges(
            tx, self._fields | message.fields, deliveries, _moment(report, started, tx.now)
        )
        if self._exchange(tx, current, wanted):
            others = [held for held in message.held if held.policy not in self._policies]
            self._ctx.journal.save(tx, message, replace(message, held=others + wanted))

    def _charges(self, tx: Transaction, fields: dict[str, str], deliveries: int, at: int) -> list[Held]:
        subject = Subject(fields | {"direction": "outbound"}, [], deliveries, subscribers=self._subscribers)
        found = []
        for demand in self._route.rulebook.demands(subject, at)[0] if deliveries else ():
            if demand.policy.name in self._policies and (charge := demand.charge) and charge.expires > tx.now:
                found.append(
                    Held(demand.policy.name, Entry(charge.keys, charge.stamp, deliveries, charge.expires))
                )
        return found

    def _exchange(self, tx: Transaction, current: list[Held], wanted: list[Held]) -> bool:
        """Whether anything changed."""
        if (current := [held for held in current if held.entry.expires > tx.now]) == wanted:
            return False
        charges.refund(tx, "", current)
        for held in wanted:
            tx.enter(held.entry)
        lanes.wake_heads(tx, self._ctx.journal, [key for held in current for key in held.entry.keys])
        return True


def _moment(report: Report, started: int, now: int) -> int:
    """A message counts in full at the last moment it is known to have been delivering."""
    if report.final:
        return max(started, report.completed_at + SECOND - 1)  # the provider rounds down to a second
    return max(started, now // _STILL_GOING_STEP * _STILL_GOING_STEP)
