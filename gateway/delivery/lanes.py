"""Where deferred messages queue.

A lane holds the messages that wait for one thing, oldest first. Only its head has a time to be judged at; the
others sleep until the one before them leaves. So a slot that frees up wakes one message, not a hundred
thousand, and fresh traffic can see that it is not first.
"""

from collections.abc import Collection, Iterable

from gateway import keys
from gateway.clock import NEVER
from gateway.delivery.journal import Journal
from gateway.delivery.message import DEFERRED, Message, id_at
from gateway.policy.verdict import Block
from gateway.store.base import Transaction

# A message to thousands, whose caps free up one by one, goes in batches rather than being judged for each.
_PAUSE_PER_RECIPIENT = 10


def order_key(policy: str, tag: str) -> str:
    """Keeps one recipient's messages in order where the limit itself is shared with others."""
    return keys.ledger(policy, "order", "") + tag


def pool_key(policy: str) -> str:
    """A message that may take any line of a pool waits for whichever frees up first."""
    return keys.ledger(policy, "pool", "")


def taken(tx: Transaction, blockers: Collection[str], place: str) -> set[str]:
    """Those of the keys that an older message is waiting for."""
    fronts = tx.fronts(list(map(keys.lane, blockers)))
    return {keys.parse_lane(lane) for lane, front in fronts.items() if front[0] < place}


def choose(tx: Transaction, message: Message, blocks: list[Block], *, trimmable: bool, pooled: bool) -> None:
    """Set the message's lanes and its due time: for each recipient, it waits for what will clear last."""
    # Following a brief wait into another lane would draw the whole backlog after it.
    blocks = [block for block in blocks if block.action.kind != "wait"]
    own: dict[str, Block] = {}
    for block in blocks:
        for target in block.targets:
            if target.tag not in own or block.until > own[target.tag].until:
                own[target.tag] = block
    shared = max(
        (block for block in blocks if not block.targets), key=lambda block: block.until, default=None
    )
    trims = trimmable and all(block.trims for block in own.values())
    first_or_last = min if trims else max

    if shared is None or (own and first_or_last(block.until for block in own.values()) >= shared.until):
        untils = {block.key: block.until for block in own.values()}
        behind = taken(tx, untils, message.place)
        due = first_or_last(NEVER if key in behind else until for key, until in untils.items())
        message.lanes, message.own_lanes = [], list(untils)
        message.due = max(due, tx.now + _PAUSE_PER_RECIPIENT * (len(untils) - 1))
        return

    key = pool_key(shared.policy) if pooled else shared.key
    message.own_lanes = [order_key(shared.policy, message.tags[0])] if len(message.tags) == 1 else []
    behind = taken(tx, [key, *message.own_lanes], message.place)
    # One who must let an earlier message to the same recipient go first must not hold up the shared lane.
    message.lanes = [] if behind - {key} else [key]
    message.due = NEVER if behind else shared.until


def move(tx: Transaction, journal: Journal, old: Message | None, new: Message) -> None:
    """Bring the lanes into step with a message just saved, and wake whoever it no longer stands before."""
    if new.status is not DEFERRED and not (old and (old.lanes or old.own_lanes)):
        return
    current = {*new.lanes, *new.own_lanes}
    if new.status is DEFERRED:
        for key in current:
            tx.add(keys.lane(key), new.place, new.expires)
    if old is None:
        return
    left = {*old.lanes, *old.own_lanes} - (current if old.place == new.place else set())
    if left:
        names = [keys.lane(key) for key in left]
        fronts = tx.fronts(names).values()
        for name in names:
            tx.remove(name, old.place)
        wake(tx, journal, {id_at(front[1]) for front in fronts if front[0] == old.place and len(front) > 1})


def wake_heads(tx: Transaction, journal: Journal, blockers: Collection[str]) -> None:
    """What these lanes wait for may have come early."""
    fronts = tx.fronts([keys.lane(key) for key in blockers])
    wake(tx, journal, {id_at(front[0]) for front in fronts.values()})


def wake(tx: Transaction, journal: Journal, ids: Iterable[str]) -> None:
    """Have these messages judged now, if they are deferred."""
    for message in journal.load_many(tx, sorted(ids)):
        due = max(tx.now, message.not_before)
        if message.status is DEFERRED and message.due > due:
            journal.reschedule(tx, message, due)
