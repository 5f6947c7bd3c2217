"""Where deferred messages queue.

A queue holds the messages that wait for one thing: by priority, then oldest first. Only its head has a time to be
judged at; the others sleep until the one before them leaves. So a place that frees up wakes one message, not a
hundred thousand, and fresh traffic can see that it is not first.
"""

from collections.abc import Collection, Mapping
from itertools import product

from gateway import keys
from gateway.clock import NEVER
from gateway.delivery.job import Job
from gateway.message.ids import id_start
from gateway.message.record import Message, Place, id_at, position
from gateway.policy.blocks import Block
from gateway.store.base import Transaction

# A message to thousands, whose caps free up one by one, goes in batches rather than being judged for each.
_PAUSE_PER_RECIPIENT = 10
_LAST = "z"  # sorts after every id


def order_key(policy: str, tag: str) -> str:
    """Keeps one recipient's messages in order where the limit itself is shared with others."""
    return keys.ledger(policy, "order", "") + tag


def client_key(key: str, client: str, priority: int) -> str:
    """Where clients take turns. Only the first of each client's messages stands in the shared queue itself."""
    return f"{key}@{client}/{priority}"


def taken(
    tx: Transaction, job: Job, message: Message | None, own: Collection[str], shared: Collection[str] = ()
) -> set[str]:
    """Those of the keys for which another message goes first."""
    mine = position(job.priority, message.rank, message.id) if message else position(job.priority, "", job.id)
    if not (shared and job.upstream.clients_take_turns):
        return _taken(tx, dict.fromkeys((*own, *shared), mine))
    higher = [each for each in job.upstream.priorities if each > job.priority]
    # Between one of a client's messages leaving and the next being woken, none stands in the shared queue.
    ahead = [(job.client, job.priority), *product(job.upstream.client_names, higher)]
    by_client = {client_key(key, *each): key for key in shared for each in ahead}
    joined = message.members if message else {}
    turns = {key: joined.get(key) or position(job.priority, "", _LAST) for key in shared}
    return {by_client.get(key, key) for key in _taken(tx, dict.fromkeys((*own, *by_client), mine) | turns)}


def _taken(tx: Transaction, members: Mapping[str, str]) -> set[str]:
    fronts = {
        keys.parse_queue(name): front for name, front in tx.fronts(list(map(keys.queue, members))).items()
    }
    # Its own member may be there under the priority that it had.
    return {
        key
        for key, front in fronts.items()
        if front[0] < members[key] and id_at(front[0]) != id_at(members[key])
    }


def place(tx: Transaction, job: Job, message: Message, blocks: list[Block], *, pooled: bool) -> Place:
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
    trims = job.call.trimmable and all(block.trims for block in own.values())
    first_or_last = min if trims else max

    if shared is None or (own and first_or_last(block.until for block in own.values()) >= shared.until):
        untils = {block.key: block.until for block in own.values()}
        behind = taken(tx, job, message, untils)
        due = first_or_last(NEVER if key in behind else until for key, until in untils.items())
        return Place(max(due, tx.now + _PAUSE_PER_RECIPIENT * (len(untils) - 1)), [], list(untils))

    key = keys.any_line(shared.policy) if pooled else shared.key
    order = [order_key(shared.ordered_by or shared.policy, message.tags[0])] if len(message.tags) == 1 else []
    # One who must let an earlier message to the same recipient go first must not hold up the shared queue.
    if taken(tx, job, message, order):
        return Place(NEVER, [], order)
    if not job.upstream.clients_take_turns:
        return Place(NEVER if taken(tx, job, message, [key]) else shared.until, [key], order)
    if taken(tx, job, message, [clients_own := client_key(key, job.client, job.priority)]):
        return Place(NEVER, [clients_own], order)
    joined = message.joined if key in message.queues[1:] else id_start(tx.now)
    is_behind = _taken(tx, {key: position(job.priority, joined, message.id)})
    return Place(NEVER if is_behind else shared.until, [clients_own, key], order, joined)
