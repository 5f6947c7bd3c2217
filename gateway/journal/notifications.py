"""The queue of notifications: the ends of messages that the application has yet to be told of.

A notification holds its message as it was at that end, less all that is personal. That is read from the message
itself at each post, so whoever has been erased from the message has been erased from its notifications.
"""

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY
from gateway.ledger import Charge, Entry, Fit
from gateway.message.machine import showing
from gateway.message.record import Message
from gateway.store.base import Transaction
from gateway.store.vault import Undecryptable, Vault

# The notifier drops them sooner, and counts them. This is for a file that no longer has `notify`.
KEPT = 32 * DAY
UNTRIED = 0  # as a due time, so that these stand in order before all that have failed


class Notification(Struct, frozen=True, omit_defaults=True):
    message: Message
    failures: int = 0

    @property
    def id(self) -> str:
        return f"{self.at}_{self.message.id}_{self.message.revision}"

    @property
    def at(self) -> int:
        return self.message.updated

    def about(self, current: Message | None) -> Message:
        """For showing, never for storing."""
        if current is None:
            return self.message
        return showing(self.message, current.recipients, current.fields)


_decode = msgpack.Decoder(Notification).decode


def add(tx: Transaction, vault: Vault, ended: Message) -> None:
    notification = Notification(showing(ended, [], {}))
    _write(tx, vault, notification, UNTRIED)
    _count(tx, notification.at, 1)


def load(tx: Transaction, vault: Vault, members: list[str]) -> dict[str, Notification]:
    """By member. One that cannot be read is taken off the queue."""
    records = {member: keys.notification(keys.parse_due_member(member)[1]) for member in members}
    stored, found = tx.get_many(list(records.values())), {}
    for member, key in records.items():
        try:
            found[member] = _decode(vault.unseal(stored[key]))
        except (KeyError, Undecryptable):
            tx.remove(keys.NOTIFICATIONS, member)
    return found


def put_back(tx: Transaction, vault: Vault, member: str, failed: Notification, due: int) -> None:
    tx.remove(keys.NOTIFICATIONS, member)
    _write(tx, vault, replace(failed, failures=failed.failures + 1), due)


def remove(tx: Transaction, member: str, notification: Notification) -> None:
    tx.remove(keys.NOTIFICATIONS, member)
    tx.delete(keys.notification(notification.id))
    _count(tx, notification.at, -1)


def size(tx: Transaction) -> Fit:
    """Its `used` is how many are queued, once the transaction has ended."""
    return tx.measure(Charge([keys.NOTIFICATIONS_SIZE], 1, 2**40, tx.now, KEPT, 1, tx.now - KEPT))


def _write(tx: Transaction, vault: Vault, notification: Notification, due: int) -> None:
    expires = _day_of(notification.at) + KEPT
    tx.put(keys.notification(notification.id), vault.seal(msgpack.encode(notification)), expires)
    tx.add(keys.NOTIFICATIONS, keys.due_member(due, notification.id), expires)


def _count(tx: Transaction, at: int, change: int) -> None:
    """By day, so that the count expires with what it counts."""
    tx.enter(Entry([keys.NOTIFICATIONS_SIZE], _day_of(at), change, _day_of(at) + KEPT))


def _day_of(moment: int) -> int:
    return moment // DAY * DAY
