"""Whether a caller's message may have a place in the outbox, or among the dropped.

Each client of each upstream has a share of it. And one recipient's messages that could not leave in time, unless a
reply, a refund or an edit made room, get only a few places, and only while there are plenty.
"""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery.job import Job
from gateway.journal.messages import Journal, is_under
from gateway.ledger import Entry
from gateway.policy.blocks import Block, strictest
from gateway.policy.checks import Check, Verdict
from gateway.policy.subject import Target
from gateway.store.base import Transaction

HOPELESS = "more messages to this recipient are waiting than can leave in time"

_FULL = Block("outbox", Action("reject"), NEVER, "", "the outbox is full", 503)
_NOT_KEPT = "too many dropped messages are being kept"
_SPARE_PLACES = 100  # for one recipient


class Backlog(NamedTuple):
    key: str  # of the ledger that counts one recipient's deferred messages under one limit
    most: int  # that could leave in time


def lacking(tx: Transaction, journal: Journal, job: Job, verdict: Verdict) -> Block | None:
    parts = filter(None, [verdict.blocks, *(part.blocks for part in verdict.trimmed)])
    deferred = sum(strictest(blocks).action.kind == "defer" for blocks in parts)
    if deferred and not journal.outbox_has_room(tx, job.upstream.name, job.client, deferred):
        return _FULL
    if verdict.blocks and (block := strictest(verdict.blocks)).action.kind == "drop":
        is_full = tx.measure(journal.one_more_dropped(job.upstream.name, job.client, tx.now)).full
        return (
            replace(block, action=Action("reject"), reason=f"{block.reason}, and {_NOT_KEPT}")
            if is_full
            else None
        )
    waiting = backlog(job, verdict.checks, verdict.subject.targets, verdict.blocks)
    if waiting and is_hopeless(tx, journal, waiting):
        block = strictest(verdict.blocks)
        return replace(
            block, action=Action("reject"), reason=HOPELESS, until=NEVER if block.behind else block.until
        )
    return None


def count_dropped(tx: Transaction, journal: Journal, job: Job) -> None:
    charge = journal.one_more_dropped(job.upstream.name, job.client, tx.now)
    tx.enter(Entry(charge.keys, charge.stamp, charge.cost, charge.expires))


def backlog(job: Job, checks: list[Check], targets: Sequence[Target], blocks: list[Block]) -> Backlog | None:
    """Under the limit that lets the fewest through. A send to many stands for its first recipient."""
    if (
        job.origin != "caller"
        or not targets
        or not blocks
        or (action := strictest(blocks).action).kind != "defer"
    ):
        return None
    # A limit on one text says nothing of how many others can leave.
    per_text = {c.policy.name: f"{c.policy.name}/{c.count}" for c in checks if c.per_content}
    limits = [
        (c.policy.name, c.charge)
        for c in checks
        if not (c.policy.shadow or c.per_content) and c.unit != "contacts"
    ]
    limits += [(per_text.get(b.policy, b.policy), b.charge) for b in blocks if b.targets and b.charge]
    within = action.within or job.upstream.config.retry.give_up_after
    rooms = [(c.max // c.cost * (within // c.window + 1), policy) for policy, c in limits if c.cost]
    if not rooms:
        return None
    most, policy = min(rooms)
    return Backlog(keys.backlog(policy, f"{job.client}/{job.priority}", targets[0].person), most)


def is_hopeless(tx: Transaction, journal: Journal, waiting: Backlog) -> bool:
    if is_under(tx, waiting.key, waiting.most):
        return False
    return not (
        is_under(tx, waiting.key, waiting.most + _SPARE_PLACES) and journal.outbox_is_nearly_empty(tx)
    )
