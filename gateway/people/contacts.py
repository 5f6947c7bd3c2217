"""What the store knows of each address, and which addresses are one person."""

from collections.abc import Iterable, Sequence

from msgspec import msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.addresses import RENUMBERED, is_account_id, other_form, usual_form
from gateway.clock import DAY, NEVER
from gateway.policy.subject import STRANGER, Contact, Target
from gateway.store.base import Transaction
from gateway.store.vault import Vault

LIFETIME = 400 * DAY  # from the last change
MOST_ADDRESSES = 10_000  # of one person, that are ever listed

_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Contact).decode


def tag_of(vault: Vault, scope: str, address: str) -> str:
    """A phone number or email is the same everywhere. An id is only the same within its account."""
    name = f"{scope}\n{address}" if is_account_id(address) else address
    return vault.tag(usual_form(name) if name.startswith(RENUMBERED) else name)


def tags_of(vault: Vault, scope: str, addresses: Iterable[str]) -> list[str]:
    """Both forms of a number have one tag, except side by side: a call's recipients never share one."""
    prefix, names, renumbered = f"{scope}\n", [], set()
    for address in addresses:
        names.append(name := prefix + address if is_account_id(address) else address)
        if name.startswith(RENUMBERED):
            renumbered.add(name)
    if renumbered:
        usual = {name: form for name in renumbered if (form := usual_form(name)) not in renumbered}
        names = [usual.get(name, name) for name in names]
    return vault.tags(names)


def former_tags(vault: Vault, address: str) -> list[str]:
    """Where a number's other form was recorded while it was a contact of its own, with its plus sign or without."""
    other = other_form(usual := usual_form(address))
    return vault.tags([other, other[1:]]) if other != usual else []


def load(tx: Transaction, tag: str) -> Contact:
    stored = tx.get(keys.contact(tag))
    return _decode(stored) if stored else STRANGER


def load_many(tx: Transaction, tags: Iterable[str]) -> list[Contact]:
    """Those of which something is known."""
    return list(map(_decode, tx.get_many(list(map(keys.contact, tags))).values()))


def load_each(tx: Transaction, tags: Iterable[str]) -> list[Contact]:
    known = tx.get_many(names := list(map(keys.contact, tags)))
    return [_decode(known[name]) if name in known else STRANGER for name in names]


def save(tx: Transaction, tag: str, contact: Contact) -> None:
    if contact == STRANGER:
        tx.delete(keys.contact(tag))
    else:
        tx.put(keys.contact(tag), _encode(contact), NEVER if contact.opted_out else tx.now + LIFETIME)


def targets(tx: Transaction, addresses: Sequence[str], tags: Sequence[str]) -> list[Target]:
    """Each counts as one delivery."""
    if len(tags) == 1:
        contact = load(tx, tags[0])
        return [Target(addresses[0], tags[0], contact.person or tags[0], 1, contact)]
    return [
        Target(address, tag, contact.person or tag, 1, contact)
        for address, tag, contact in zip(addresses, tags, load_each(tx, tags), strict=True)
    ]


def note_sent(tx: Transaction, tags: Iterable[str], upstream: str, line: str) -> None:
    for tag in tags:
        contact = load(tx, tag)
        lines = {upstream: line} | contact.lines if line else contact.lines
        save(tx, tag, replace(contact, told=contact.told | {line or upstream: tx.now}, lines=lines))


def join_person(
    tx: Transaction, tag: str, contact: Contact, person: str, ledgers: Iterable[str]
) -> list[tuple[str, str]]:
    """Save a contact as one of a person's. What it was sent while it stood alone now counts against the person.

    `ledgers` are the prefixes of every count that is kept per person (see `Catalog.person_ledgers`).
    Returns what is left for `texts.hand_over`.
    """
    save(tx, tag, replace(contact, person=person))
    return list_under(tx, tag, contact, person, ledgers)


def list_under(
    tx: Transaction, tag: str, contact: Contact, person: str, ledgers: Iterable[str]
) -> list[tuple[str, str]]:
    """`join_person`, for a caller that saves the contact itself."""
    if contact.person and contact.person != person:
        tx.remove(keys.addresses_of(contact.person), tag)
    elif not contact.person and tag != person:
        for prefix in ledgers:
            tx.fold(prefix + tag, prefix + person)
    tx.add(keys.addresses_of(person), tag, tx.now + LIFETIME)
    return [] if contact.person or tag == person else [(tag, person)]


def merge_people(
    source: str, target: str, tags: Iterable[str], ledgers: Iterable[str], tx: Transaction
) -> None:
    """Two people are one. `tags` are the addresses of the first."""
    for prefix in ledgers:
        tx.fold(prefix + source, prefix + target)
    for tag in tags:
        if (contact := load(tx, tag)).person == source:
            join_person(tx, tag, contact, target, ())


def may_link(tx: Transaction, scope: str, user: str, address: str, channel: str) -> bool:
    """An address keeps its first user, and a user its first address on each channel.

    Otherwise a shared mailbox would make one person of all who use it, and so would one user's invitations.
    """
    return scope not in load(tx, address).users and channel not in load(tx, user).linked_on


def presume_link(tx: Transaction, scope: str, user: str, target: Target, channel: str) -> None:
    """Make the target the person that `link` would. Nothing is recorded."""
    if may_link(tx, scope, user, target.tag, channel):
        owner = load(tx, user)
        if not target.contact.person:
            target.person, target.other_person = owner.person or user, target.tag
        elif not owner.person:
            target.other_person = user


def link(
    tx: Transaction, scope: str, user: str, address: str, channel: str, ledgers: Sequence[str]
) -> list[tuple[str, str]]:
    """Record that the address with one tag belongs to the user with another, in one provider account."""
    if not may_link(tx, scope, user, address, channel):
        return []
    contact, owner = load(tx, address), load(tx, user)
    person = owner.person or contact.person or user
    joins = join_person(tx, user, replace(owner, linked_on=(*owner.linked_on, channel)), person, ledgers)
    contact = replace(contact, users=contact.users | {scope: user})
    return joins + join_person(tx, address, contact, contact.person or person, ledgers)
