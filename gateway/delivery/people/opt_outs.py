"""What an opt-out covers, and what lifts it."""

from gateway.delivery.people import contacts
from gateway.policy.subject import STRANGER, Subject, Target
from gateway.providers.base import Call
from gateway.store.base import Transaction
from gateway.store.vault import Vault


def refusing(
    tx: Transaction, vault: Vault, scope: str, call: Call, subject: Subject, message_id: str, confirms: bool
) -> list[Target]:
    """The recipients to whom this send must not go."""
    if call.reaches_opted_out:
        return []
    if call.known_as and scope in contacts.load(tx, contacts.tag_of(vault, scope, call.known_as)).opted_out:
        return subject.targets
    return [
        target
        for target in subject.targets
        if target.contact is not STRANGER
        and (scope in target.contact.opted_out or target.contact.unreachable.get(scope, 0) > tx.now)
    ]


def use_confirmation(tx: Transaction, scope: str, subject: Subject, message_id: str) -> None:
    """The message has been admitted."""
