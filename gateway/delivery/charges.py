"""Measuring, making and refunding a message's charges."""

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.delivery.message import Held
from gateway.ledger import Charge, Entry, Fit
from gateway.policy.demands import Demand
from gateway.store.base import Transaction

_USES_KEPT = 16
_EARLIER = ""  # stands for the uses that are no longer kept, and so can no longer be refunded


class _Uses(Struct, array_like=True):
    """The latest messages to one contact. In a distinct count the contact has one entry, at the newest stamp."""

    stamps: dict[str, int] = {}
    expires: int = 0


class Booking(Struct, gc=False):
    demand: Demand
    charge: Charge
    asked: Charge  # the part of it that needs room it does not hold already
    fit: Fit


def measure(tx: Transaction, demand: Demand, charge: Charge, held: list[Held]) -> Booking:
    asked = charge
    if demand.unit == "contacts" and demand.targets:
        people = _people(tx, demand, charge)
        counted = sum(any(map(charge.counts, _uses(tx, demand.prefix, p).stamps.values())) for p in people)
        asked = replace(charge, cost=len(people) - counted)
    elif held:
        mine = {
            key
            for each in held
            if charge.counts(each.entry.stamp) and each.entry.weight >= charge.cost
            for key in each.entry.keys
        }
        asked = replace(charge, keys=[key for key in charge.keys if key not in mine])
    return Booking(demand, charge, asked, tx.measure(asked) if asked.cost and asked.keys else Fit({}))


def make(tx: Transaction, message_id: str, bookings: list[Booking]) -> tuple[list[Held], list[Entry]]:
    """The charges that a refund would undo, and apart from them those on rates, which count attempts."""
    held, rates = [], []
    for booking in bookings:
        demand, charge = booking.demand, booking.charge
        entry = Entry(charge.keys, charge.stamp, charge.cost, charge.expires)
        if demand.unit == "contacts" and demand.targets:
            people = _people(tx, demand, charge)
            for person in people:
                _set_use(tx, entry, person, message_id, charge.stamp)
            held.append(Held(demand.policy.name, entry, people))
            continue
        tx.enter(entry)
        if demand.unit == "attempts":
            rates.append(entry)
        else:
            held.append(Held(demand.policy.name, entry))
    return held, rates


def refund(tx: Transaction, message_id: str, held: list[Held]) -> None:
    for each in held:
        for person in each.contacts:
            _set_use(tx, each.entry, person, message_id, None)
        if not each.contacts:
            tx.enter(each.entry.refund())


def move_uses(tx: Transaction, booking: Booking, ledger: str) -> None:
    """After a booking's ledger was folded into another, its contacts must be known to count there."""
    demand = booking.demand
    for person in _people(tx, demand, booking.charge) if demand.unit == "contacts" else ():
        uses = _uses(tx, demand.prefix, person)
        if uses.stamps and not _uses(tx, ledger, person).stamps:
            tx.put(keys.uses(ledger, person), msgpack.encode(uses), uses.expires)
        tx.delete(keys.uses(demand.prefix, person))


def _people(tx: Transaction, demand: Demand, charge: Charge) -> list[str]:
    """A scheduled message counts apart, or it would carry its contact's one entry out of the present."""
    when = f"@{charge.stamp}" if charge.at > tx.now else ""
    return list({target.person + when: None for target in demand.targets})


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
