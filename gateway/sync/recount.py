"""Bringing one message's charges on the volume limits into line with the provider's report of it.

The charges are stored with the message, and replaced in the same transaction as the ledgers change. So a
report can be applied any number of times.
"""

from msgspec import msgpack

from gateway import keys
from gateway.clock import DAY, MINUTE, NEVER, SECOND
from gateway.config.model import Multiple
from gateway.journal import charges, recharges
from gateway.journal.messages import Journal
from gateway.ledger import Entry
from gateway.message.machine import Recharge
from gateway.message.record import CANCELLED, SENT, Message, Refund
from gateway.policy.rulebook import CountryRule, Rule
from gateway.policy.subject import Subject
from gateway.providers.reports import Report
from gateway.store.base import Transaction
from gateway.upstreams import Upstream

_FOLLOWED_FOR = 2 * DAY  # OneSignal finishes a throttled or per-time-zone message within a day
_STILL_GOING_STEP = MINUTE
_CLOCKS_DIFFER = 2 * SECOND


def volume_rules(upstream: Upstream) -> list[Rule]:
    """The limits on an account's deliveries as a whole, which is all that the provider reports."""
    return [
        rule
        for rule in upstream.rulebook.outbound("send")
        for limit in rule.limits
        if limit.unit == "messages"
        and not rule.by
        and not isinstance(rule, CountryRule)
        and (rule.policy.from_plan or isinstance(limit.max, Multiple))
    ]


class Recount:
    def __init__(self, journal: Journal, upstream: Upstream, account: str, subscribers: int | None) -> None:
        self._journal = journal
        self._upstream = upstream
        self._subscribers = subscribers or 0
        self._policies = {rule.policy.name for rule in volume_rules(upstream)}
        self.fields = {"upstream": upstream.name, "operation": "send", "account": account, "line": ""}

    def apply(self, tx: Transaction, report: Report, sending_since: int = NEVER) -> None:
        """`sending_since` is when the oldest send began that has yet to learn its id. This could be that one."""
        name = self._upstream.name
        own = self._journal.find(tx, name, report.id)
        may_be_own = own is None and report.send_at >= sending_since - _CLOCKS_DIFFER
        if report.send_at <= tx.now and (may_be_own or not report.final):
            tx.add(keys.unfinished(name), report.id, report.send_at + _FOLLOWED_FOR)
        else:
            tx.remove(keys.unfinished(name), report.id)

        key = keys.foreign_charges(name, report.id)
        foreign = msgpack.decode(stored, type=list[Refund]) if (stored := tx.get(key)) else []
        wanted = []
        if own:
            self._apply_to_own(tx, own, report)
        else:
            remaining = self._subscribers if report.remaining is None else report.remaining
            deliveries = report.delivered + (0 if report.final else remaining)
            wanted = self._charges(tx, self.fields, deliveries, _moment(report, report.send_at, tx.now))
        if self._exchange(tx, foreign, wanted):
            if wanted:
                tx.put(key, msgpack.encode(wanted), max(each.entry.expires for each in wanted))
            else:
                tx.delete(key)

    def _apply_to_own(self, tx: Transaction, message: Message, report: Report) -> None:
        if message.status not in (SENT, CANCELLED):
            return
        current = [each for each in message.refunds if each.policy in self._policies]
        deliveries = report.delivered
        if not report.final:
            deliveries = max([deliveries + (report.remaining or 0), *(each.entry.weight for each in current)])
        started = max((each.entry.stamp for each in current), default=report.send_at)
        wanted = self._charges(tx, self.fields | message.fields, deliveries, _moment(report, started, tx.now))
        if self._exchange(tx, current, wanted):
            recharges.note(tx, message, current, wanted)
            others = [each for each in message.refunds if each.policy not in self._policies]
            self._journal.apply(tx, message, Recharge(others + wanted))

    def _charges(self, tx: Transaction, fields: dict[str, str], deliveries: int, at: int) -> list[Refund]:
        subject = Subject(fields | {"direction": "outbound"}, [], deliveries, subscribers=self._subscribers)
        found = []
        for check in self._upstream.rulebook.checks(subject, at)[0] if deliveries else ():
            if check.policy.name in self._policies and (charge := check.charge).expires > tx.now:
                found.append(
                    Refund(check.policy.name, Entry(charge.keys, charge.stamp, deliveries, charge.expires))
                )
        return found

    def _exchange(self, tx: Transaction, current: list[Refund], wanted: list[Refund]) -> bool:
        """Whether anything changed."""
        if (current := [each for each in current if each.entry.expires > tx.now]) == wanted:
            return False
        charges.refund(tx, "", current)
        for each in wanted:
            tx.enter(each.entry)
        self._journal.wake_heads(tx, [key for each in current for key in each.entry.keys])
        return True


def _moment(report: Report, started: int, now: int) -> int:
    """A message counts in full at the last moment it is known to have been delivering."""
    if report.final:
        return max(started, report.completed_at + SECOND - 1)  # the provider rounds down to a second
    return max(started, now // _STILL_GOING_STEP * _STILL_GOING_STEP)
