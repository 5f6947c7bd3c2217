"""Priority between gateways. A caller who waits in one says so in the store, and lower priorities in all hold back."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from gateway import keys
from gateway.clock import NEVER
from gateway.delivery.job import Job
from gateway.delivery.waiting import LOOK_AGAIN, Ticket
from gateway.message.record import band, position
from gateway.policy.blocks import Block
from gateway.policy.checks import Check
from gateway.store.base import Transaction

_TIME_TO_TAKE = 250  # a place that has come free; so a caller who has gone holds nobody back for longer


def announce(tx: Transaction, job: Job, blocks: Iterable[Block]) -> None:
    if job.priority > job.upstream.priorities[0]:
        for block in blocks:
            if block.charge and not (block.targets or block.behind) and block.until < NEVER:
                tx.add(
                    keys.awaited(block.key), position(job.priority, "", job.id), block.until + _TIME_TO_TAKE
                )


def withdraw(tx: Transaction, job: Job, ticket: Ticket, checks: Iterable[Check]) -> None:
    """It is admitted. If others wait behind it, its word stands for them until they are judged."""
    if not ticket.is_followed:
        for check in checks:
            if not check.by:
                tx.remove(keys.awaited(check.prefix), position(job.priority, "", job.id))


def behind_higher(tx: Transaction, job: Job, check: Check) -> Iterator[Block]:
    if job.priority < job.upstream.priorities[-1] and not check.by:
        front = tx.fronts([name := keys.awaited(check.prefix)]).get(name)
        if front and front[0] < band(job.priority) + "0":
            yield from (
                replace(b, behind="priority") for b in check.blocks({check.prefix: tx.now + LOOK_AGAIN})
            )
