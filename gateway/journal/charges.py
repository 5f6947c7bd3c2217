"""Measuring, making and refunding a message's charges."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.journal import texts
from gateway.ledger import Entry
from gateway.message.record import Refund
from gateway.policy.checks import Check
from gateway.store.base import Transaction

_USES_KEPT = 16
_EARLIER = ""  # stands for the uses that are no longer kept, and so can no longer be refunded


class _Uses(Struct, array_like=True):
    """The latest messages to one contact. In a distinct count the contact has one entry, at the newest stamp."""

    stamps: dict[str, int] = {}
    expires: int = 0


def measure(tx: Transaction, check: Check, refunds: Sequence[Refund] = ()) -> None:
    """Complete a check with the store's answer. `refunds` is the room that its message holds already."""
    charge = check.charge
    if check.unit == "contacts" and check.targets:
        people = _people(tx, check)
        counted = sum(any(map(charge.counts, _uses(tx, check.prefix, p).stamps.values())) for p in people)
        check.asked = replace(charge, cost=len(people) - counted)
    elif refunds:
        entries = (each.entry for each in refunds)
        held = {key for e in entries if charge.counts(e.stamp) and e.weight >= charge.cost for key in e.keys}
        check.asked = replace(charge, keys=[key for key in charge.keys if key not in held])
    if check.asked.cost and check.asked.keys:
        check.fit = tx.measure(check.asked)


def full_for_either(tx: Transaction, check: Check) -> dict[str, int]:
    """A measured check's full ledgers. One person's is full too if that of another, presumed the same, is."""
    if check.by != "person" or not (other := check.targets[0].other_person) or not check.asked.keys:
        return check.fit.full
    untils = [
        *check.fit.full.values(),
        *tx.measure(replace(check.asked, keys=[check.prefix + other])).full.values(),
    ]
    return {check.charge.keys[0]: max(untils)} if untils else {}


def make(tx: Transaction, message_id: str, checks: Iterable[Check]) -> tuple[list[Refund], list[Entry]]:
    """What could be refunded, and apart from it the entries on rates, which count attempts."""
    refunds, rates = [], []
    for check in checks:
        charge = check.charge
        entry = Entry(charge.keys, charge.stamp, charge.cost, charge.expires)
        if check.per_content:
            texts.note(tx, check)
        if check.unit == "attempts":
            tx.enter(entry)
            rates.append(entry)
        elif check.unit == "contacts" and check.targets:
            for person in (people := _people(tx, check)):
                _set_use(tx, entry, person, message_id, charge.stamp)
            refunds.append(Refund(check.policy.name, entry, people))
        else:
            tx.enter(entry)
            refunds.append(Refund(check.policy.name, entry))
    return refunds, rates


def refund(tx: Transaction, message_id: str, refunds: Iterable[Refund]) -> None:
    for each in refunds:
        for person in each.contacts:
            _set_use(tx, each.entry, person, message_id, None)
        if not each.contacts:
            tx.enter(each.entry.refund())


def move(tx: Transaction, sources: Iterable[Check], targets: Iterable[Check]) -> None:
    """Move whole counts: the same call has turned out to belong under other `per` values."""
    wanted: defaultdict[tuple[str, str], list[list[str]]] = defaultdict(list)
    for check in targets:
        wanted[check.policy.name, check.unit].append(check.charge.keys)
    for check in sources:
        in_turn = wanted[check.policy.name, check.unit]
        for source, target in zip(check.charge.keys, in_turn.pop(0) if in_turn else (), strict=False):
            if source == target:
                continue
            tx.fold(source, target)
            for person in _people(tx, check) if check.unit == "contacts" else ():
                uses = _uses(tx, source, person)
                if uses.stamps and not _uses(tx, target, person).stamps:
                    tx.put(keys.uses(target, person), msgpack.encode(uses), uses.expires)
                tx.delete(keys.uses(source, person))


def _people(tx: Transaction, check: Check) -> list[str]:
    """A scheduled message counts apart, or it would carry its contact's one entry out of the present."""
    when = f"@{check.charge.stamp}" if check.charge.at > tx.now else ""
    return list({target.person + when: None for target in check.targets})


def _uses(tx: Transaction, ledger: str, person: str) -> _Uses:
    stored = tx.get(keys.uses(ledger, person))
    return msgpack.decode(stored, type=_Uses) if stored else _Uses()


def _set_use(tx: Transaction, entry: Entry, person: str, message_id: str, stamp: int | None) -> None:
    (ledger,) = entry.keys
    before = _uses(tx, ledger, person)
    stamps = {other: at for other, at in before.stamps.items() if other != message_id}
    if stamp is not None:
        stamps[message_id] = stamp
    if len(stamps) > _USES_KEPT:
        oldest = next(other for other in stamps if other != _EARLIER)
        stamps[_EARLIER] = max(stamps.pop(oldest), stamps.get(_EARLIER, 0))
    expires = max(before.expires, entry.expires)
    if before.stamps:
        tx.enter(Entry(entry.keys, max(before.stamps.values()), -1, expires))
    if stamps:
        tx.enter(Entry(entry.keys, max(stamps.values()), 1, expires))
        tx.put(keys.uses(ledger, person), msgpack.encode(_Uses(stamps, expires)), expires)
    else:
        tx.delete(keys.uses(ledger, person))
