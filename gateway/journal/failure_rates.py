"""The counts of `failure_rate` policies in the store, and the messages whose outcomes they wait for.

A count's gate and its outcomes are separate records. Admission reads only the gate, which seldom changes, and so
does not contend with the receipts that rewrite the outcomes.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

from msgspec import msgpack

from gateway import keys
from gateway.clock import DAY, HOUR
from gateway.config.model import FailureRate
from gateway.ledger import Fit
from gateway.message.record import Message, Watch
from gateway.policy.checks import Check
from gateway.policy.failure_rate import Gate, Outcomes, are_too_bad, latest
from gateway.store.base import Transaction
from gateway.upstreams import Upstreams

LIFETIME = 30 * DAY  # of a count that nothing happens to

_RECEIPTS_EXPECTED_FOR = 7 * DAY  # after the last one
_NEVER_CLOSED = Gate()


def measure(tx: Transaction, check: Check, message: Message | None) -> None:
    """Complete a check with the counts that are closed to this message."""
    rule, own = _rule_of(check), _short(message.id) if message else ""
    stored, full = tx.get_many(list(map(keys.failure_gate, check.charge.keys))), {}
    for key in check.charge.keys if stored else ():
        gate = _gate(stored.get(keys.failure_gate(key)))
        if own not in gate.trials and (until := gate.refuses_until(rule, tx.now)):
            full[key] = until
    check.fit = Fit(full)


def watch(tx: Transaction, message_id: str, checks: Sequence[Check]) -> list[Watch]:
    """The counts in which an admitted message's outcome is to count. It becomes a trial of those that want one."""
    watches, own = [], _short(message_id)
    for check in checks:
        # Of one policy's several counts, the message's receipt would not say which it is for.
        if sum(len(each.charge.keys) for each in checks if each.policy is check.policy) != 1:
            continue
        rule, gate = _rule_of(check), gate_of(tx, key := check.charge.keys[0])
        if own not in gate.trials:
            if gate.refuses_until(rule, tx.now):  # in shadow mode: enforced, it would have had no outcome
                continue
            if gate.state(rule, tx.now) == "trying":
                _save(tx, check.policy.name, rule, key, gate.with_trial(own, tx.now))
        watches.append(Watch(check.policy.name, key, gate.closed_at))
    return watches


def gate_of(tx: Transaction, key: str) -> Gate:
    return _gate(tx.get(keys.failure_gate(key)))


def outcomes_of(tx: Transaction, key: str) -> Outcomes:
    stored = tx.get(keys.outcomes(key))
    return msgpack.decode(stored, type=Outcomes) if stored else {}


def forget(tx: Transaction, policy: str, key: str) -> None:
    tx.delete(keys.failure_gate(key))
    tx.delete(keys.outcomes(key))
    tx.delete(keys.last_receipt(key))
    tx.remove(keys.closed_counts(policy), key)


def expect_receipts(tx: Transaction, watches: Sequence[Watch]) -> None:
    """One has come, so the provider's answer is not the last word on the messages of these counts."""
    for watched in watches:
        if int(tx.get(key := keys.last_receipt(watched.key)) or 0) < tx.now - HOUR:
            tx.put(key, b"%d" % tx.now, tx.now + _RECEIPTS_EXPECTED_FOR)


class FailureRates:
    def __init__(self, upstreams: Upstreams, wake: Callable[[Transaction, Collection[str]], None]) -> None:
        self._upstreams = upstreams
        self._wake = wake

    def count(self, tx: Transaction, message: Message, *, failed: bool, is_change: bool = False) -> None:
        """A change replaces the message's earlier outcome, if that is still among the latest."""
        for watched, rule, gate in self._current(tx, message):
            self._count(tx, _short(message.id), watched, rule, gate, failed=failed, is_change=is_change)

    def count_taken(self, tx: Transaction, message: Message) -> None:
        """Where no receipt is to be expected, this is a success. Otherwise only refusals would ever be counted."""
        for watched, rule, gate in self._current(tx, message):
            if message.provider_id and tx.get(keys.last_receipt(watched.key)):
                continue
            # With no failure to push out, it would change nothing.
            if gate.state(rule, tx.now) == "trying" or any(outcomes_of(tx, watched.key).values()):
                self._count(tx, _short(message.id), watched, rule, gate, failed=False, is_change=False)

    def release(self, tx: Transaction, message: Message) -> None:
        """It will have no outcome, so another message may be a trial in its place."""
        own = _short(message.id)
        for watched, rule, gate in self._current(tx, message):
            if gate.state(rule, tx.now) == "trying" and gate.trials.get(own, False) is None:
                self._change(tx, watched, rule, gate.without_trial(own))

    def _current(self, tx: Transaction, message: Message) -> Iterator[tuple[Watch, FailureRate, Gate]]:
        """Those of its counts that are still in force, and in the round in which it was admitted."""
        upstream = self._upstreams.get(message.upstream)
        for watched in message.watches:
            rule = upstream.rulebook.failure_rates.get(watched.policy) if upstream else None
            if rule and (gate := gate_of(tx, watched.key)).closed_at == watched.round:
                yield watched, rule, gate

    def _count(
        self,
        tx: Transaction,
        own: str,
        watched: Watch,
        rule: FailureRate,
        gate: Gate,
        *,
        failed: bool,
        is_change: bool,
    ) -> None:
        key = watched.key
        if gate.state(rule, tx.now) != "open":
            if own in gate.trials:
                self._change(tx, watched, rule, gate.after_trial(rule, own, tx.now, failed=failed))
            return
        outcomes = outcomes_of(tx, key)
        if not is_change:
            outcomes.pop(own, None)
        elif own not in outcomes:
            return
        outcomes = latest(outcomes | {own: failed}, rule)
        if are_too_bad(outcomes, rule):
            tx.delete(keys.outcomes(key))
            self._change(tx, watched, rule, gate.closed(tx.now))
        else:
            tx.put(keys.outcomes(key), msgpack.encode(outcomes), tx.now + LIFETIME)

    def _change(self, tx: Transaction, watched: Watch, rule: FailureRate, gate: Gate) -> None:
        _save(tx, watched.policy, rule, watched.key, gate)
        if not gate.refuses_until(rule, tx.now):
            self._wake(tx, [watched.key, keys.any_line(watched.policy)])


def _save(tx: Transaction, policy: str, rule: FailureRate, key: str, gate: Gate) -> None:
    tx.put(keys.failure_gate(key), msgpack.encode(gate), tx.now + rule.pause + LIFETIME)
    if until := gate.refuses_until(rule, tx.now):
        tx.add(keys.closed_counts(policy), key, until)
    else:
        tx.remove(keys.closed_counts(policy), key)


def _gate(stored: bytes | None) -> Gate:
    return msgpack.decode(stored, type=Gate) if stored else _NEVER_CLOSED


def _rule_of(check: Check) -> FailureRate:
    assert isinstance(check.policy.rule, FailureRate)
    return check.policy.rule


def _short(message_id: str) -> str:
    """The random end of an id, which tells a message from the others in one count."""
    return message_id[-12:]
