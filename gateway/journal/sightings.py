"""With `unknown: verify`, status webhooks about a message that is not known to be ours, but could be.

A webhook has no text, so it settles nothing by itself. It gives a search an id to ask for, before the list shows it.
"""

from gateway import keys
from gateway.clock import DAY
from gateway.journal.messages import Journal
from gateway.message.machine import LookAgain
from gateway.store.base import Store, Transaction

_LIFETIME = DAY


def note(tx: Transaction, journal: Journal, upstream: str, tag: str, provider_id: str) -> None:
    """`tag` is the recipient's."""
    if tx.get(keys.reference(upstream, provider_id)):
        return
    for ids in tx.fronts([keys.unanswered(tag)]).values():
        tx.add(keys.sightings(upstream, tag), keys.due_member(tx.now, provider_id), tx.now + _LIFETIME)
        for message in journal.load_many(tx, ids):
            if message.is_sought:
                journal.apply(tx, message, LookAgain(tx.now))


async def since(store: Store, upstream: str, tag: str, moment: int, limit: int) -> list[str]:
    """The provider's ids, the earliest first."""
    members = await store.members(
        keys.sightings(upstream, tag), after=keys.due_member(moment, ""), limit=limit
    )
    return [keys.parse_due_member(member)[1] for member in members]
