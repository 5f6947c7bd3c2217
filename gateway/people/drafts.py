"""The contacts and users that one transaction is changing. However often it does, each is read and written once."""

from collections.abc import Iterable

from gateway.people import contacts, users
from gateway.people.users import User
from gateway.policy.subject import Contact
from gateway.store.base import Transaction
from gateway.store.vault import Vault


class Drafts:
    """Until `save`, nothing else in the transaction may use a record that was read or put here."""

    def __init__(self, tx: Transaction, vault: Vault) -> None:
        self._tx = tx
        self._vault = vault
        self._contacts: dict[str, Contact] = {}
        self._changed_contacts: dict[str, Contact] = {}
        self._changed_users: dict[str, User] = {}

    def read_ahead(self, tags: Iterable[str]) -> None:
        """The store finds many records at once sooner than one by one."""
        wanted = [tag for tag in tags if tag not in self._contacts]
        self._contacts.update(zip(wanted, contacts.load_each(self._tx, wanted), strict=True))

    def contact(self, tag: str) -> Contact:
        if (contact := self._contacts.get(tag)) is None:
            contact = self._contacts[tag] = contacts.load(self._tx, tag)
        return contact

    def put_contact(self, tag: str, contact: Contact) -> None:
        self._contacts[tag] = self._changed_contacts[tag] = contact

    def user(self, user_id: str) -> User | None:
        """A copy, which the caller may change."""
        if (user := self._changed_users.get(user_id)) is None:
            return users.load(self._tx, self._vault, user_id)
        return user.copy() if user.aliases or user.subscriptions else None

    def put_user(self, user: User) -> None:
        self._changed_users[user.id] = user.copy()

    def save(self) -> None:
        for tag, contact in self._changed_contacts.items():
            contacts.save(self._tx, tag, contact)
        for user in self._changed_users.values():
            users.save(self._tx, self._vault, user)
        for held in (self._contacts, self._changed_contacts, self._changed_users):
            held.clear()
