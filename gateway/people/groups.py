"""Who is in a group chat, so that a send to its id meets the same opt-outs as a send to its numbers."""

from collections.abc import Sequence

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY
from gateway.people import contacts
from gateway.policy.subject import Contact
from gateway.store.base import Transaction

PREFIX = "group:"


class _Group(Struct, array_like=True):
    members: list[str] = []  # tags
    erased: list[Contact] = []  # the opt-outs of members who were erased, which no longer say whose they are
    seen: int = 0


def members(tx: Transaction, tag: str) -> list[Contact]:
    group = _load(tx, tag)
    return [*contacts.load_many(tx, group.members), *group.erased]


def record(tx: Transaction, tag: str, seen: Sequence[str], *, complete: bool) -> None:
    old = _load(tx, tag)
    known = sorted({*seen} if complete else {*old.members, *seen})
    erased = [] if complete else old.erased
    if (known, erased) == (old.members, old.erased) and tx.now < old.seen + DAY:
        return
    for member in set(old.members).difference(known):
        tx.remove(keys.groups_of(member), tag)
    for member in known:
        tx.add(keys.groups_of(member), tag, tx.now + contacts.LIFETIME)
    _save(tx, tag, _Group(known, erased, tx.now))


def forget(tx: Transaction, tag: str, member: str, opt_outs: Contact) -> None:
    """The member's opt-outs hold for the group until it is next seen whole."""
    group = _load(tx, tag)
    tx.remove(keys.groups_of(member), tag)
    if member in group.members:
        group.members.remove(member)
        if opt_outs.opted_out and opt_outs not in group.erased:
            group.erased.append(opt_outs)
        _save(tx, tag, group)


def _load(tx: Transaction, tag: str) -> _Group:
    stored = tx.get(keys.group(tag))
    return msgpack.decode(stored, type=_Group) if stored else _Group()


def _save(tx: Transaction, tag: str, group: _Group) -> None:
    tx.put(keys.group(tag), msgpack.encode(group), group.seen + contacts.LIFETIME)
