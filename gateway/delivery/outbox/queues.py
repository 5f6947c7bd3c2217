"""Where deferred messages queue.

A queue holds the messages that wait for one thing, oldest first. Only its head has a time to be judged at; the
others sleep until the one before them leaves. So a slot that frees up wakes one message, not a hundred
thousand, and fresh traffic can see that it is not first.
"""

from collections.abc import Collection

from gateway import keys
from gateway.clock import NEVER
from gateway.message.record import Message, Place
from gateway.policy.blocks import Block
from gateway.store.base import Transaction

# A message to thousands, whose caps free up one by one, goes in batches rather than being judged for each.
_PAUSE_PER_RECIPIENT = 10


def order_key(policy: str, tag: str) -> str:
    """Keeps one recipient's messages in order where the limit itself is shared with others."""
    return keys.ledger(policy, "order", "") + tag


def pool_key(policy: str) -> str:
    """A message that may take any line of a pool waits for whichever frees up first."""
    return keys.ledger(policy, "pool", "")


def taken(tx: Transaction, blockers: Collection[str], position: str) -> set[str]:
    """Those of the keys that an older message is waiting for."""
    fronts = tx.fronts(list(map(keys.queue, blockers)))
    return {keys.parse_queue(queue) for queue, front in fronts.items() if front[0] < position}


def place(tx: Transaction, message: Message, blocks: list[Block], *, trimmable: bool, pooled: bool) -> Place:
    """For each recipient, a message waits for what will clear last."""
    # Following a brief wait into another queue would draw the whole backlog after it.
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
        behind = taken(tx, untils, message.position)
        due = first_or_last(NEVER if key in behind else until for key, until in untils.items())
        return Place(max(due, tx.now + _PAUSE_PER_RECIPIENT * (len(untils) - 1)), [], list(untils))

    key = pool_key(shared.policy) if pooled else shared.key
    order = [order_key(shared.policy, message.tags[0])] if len(message.tags) == 1 else []
    behind = taken(tx, [key, *order], message.position)
    # One who must let an earlier message to the same recipient go first must not hold up the shared queue.
    return Place(NEVER if behind else shared.until, [] if behind - {key} else [key], order)
