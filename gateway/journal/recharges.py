"""Notes of charges that were refunded, moved or recounted, for the breakdown of each limit's usage.

A note is written in the transaction that changes the charge, without reading anything, so it can never make that
transaction fail. `admin/attribution.py` takes the notes away.
"""

from collections.abc import Sequence

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY, SECOND
from gateway.message.record import Message, Refund
from gateway.store.base import Transaction


class Use(Struct, frozen=True, array_like=True):
    """Who was charged on which limit, and when. It names no recipient."""

    prefix: str  # of the ledgers
    second: int
    is_scheduled: bool
    client: str
    campaign: str
    class_: str


_decode = msgpack.Decoder(list[tuple[Use, int]]).decode


def note(tx: Transaction, message: Message, refunded: Sequence[Refund], made: Sequence[Refund] = ()) -> None:
    signed = [(each, -1) for each in refunded] + [(each, 1) for each in made]
    if changes := [_change(message, each, sign) for each, sign in signed if each.entry.keys]:
        name = f"{message.id} {message.revision} {tx.now} {len(tx.members)}"
        tx.put(keys.recharge(name), msgpack.encode(changes), tx.now + DAY)
        tx.add(keys.RECHARGES, name, tx.now + DAY)


def take(tx: Transaction, names: list[str]) -> list[tuple[Use, int]]:
    """Those that no other gateway has taken first."""
    found = tx.get_many(list(map(keys.recharge, names)))
    for name in names:
        tx.delete(keys.recharge(name))
        tx.remove(keys.RECHARGES, name)
    return [change for stored in found.values() for change in _decode(stored)]


def _change(message: Message, charge: Refund, sign: int) -> tuple[Use, int]:
    entry = charge.entry
    who = message.caller, message.campaign, message.fields.get("class", "")
    use = Use(keys.prefix_of(entry.keys[0]), entry.stamp // SECOND, message.send_at > 0, *who)
    return use, sign * (len(charge.contacts) or entry.weight * len(entry.keys))
