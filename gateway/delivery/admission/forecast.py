"""When a refused caller's retry would pass, once everybody who is waiting already has had their turn."""

from contextlib import suppress

from gateway import keys
from gateway.clock import NEVER
from gateway.delivery.job import Job
from gateway.delivery.waiting import LOOK_AGAIN, WaitingRoom
from gateway.policy.blocks import Block
from gateway.store.base import Store, StoreUnavailable


async def retry_at(store: Store, room: WaitingRoom, job: Job, block: Block) -> int:
    if (charge := block.charge) is None or block.until == NEVER or job.origin != "caller":
        return block.until
    start, ahead = block.until, 0
    if queue := room.queues.get(block.key):
        start, ahead = max(store.clock.now(), queue.opens_at), queue.weight
    if any(rule.defers and rule.policy.name == block.policy for rule in job.upstream.rulebook.rules):
        with suppress(StoreUnavailable):
            ahead += charge.cost * await store.count(keys.queue(block.key))
    windows = -(-ahead // max(charge.max, 1))
    return max(block.until, start + windows * (charge.window + LOOK_AGAIN)) if ahead else block.until
