"""A send to many, of whom some cannot have it now. They become messages of their own, which queue where it did."""

from collections.abc import Collection

from msgspec.structs import replace

from gateway.config.model import Action
from gateway.delivery.admission import deferral, outbox_room
from gateway.delivery.job import Job
from gateway.journal.messages import Journal
from gateway.message import machine
from gateway.message.ids import Ids, provider_key
from gateway.message.machine import Trim
from gateway.message.record import CANCELLED, Message
from gateway.policy.blocks import Part, strictest
from gateway.policy.checks import Verdict
from gateway.store.base import Transaction


def trim(
    tx: Transaction, journal: Journal, ids: Ids, job: Job, message: Message, verdict: Verdict
) -> tuple[Job, Message, list[Message]]:
    """What is left of the job and its message, and the children."""
    children = [
        _split_off(tx, journal, ids.next(tx.now), job, message, part, verdict) for part in verdict.trimmed
    ]
    job = only(job, {target.tag for target in verdict.subject.targets})
    event = Trim(list(job.call.recipients), list(job.tags), [child.id for child in children])
    return job, machine.apply(message, event, tx.now), children


def only(job: Job, tags: Collection[str]) -> Job:
    """The job for these recipients alone."""
    kept = {address: tag for address, tag in zip(job.call.recipients, job.tags, strict=True) if tag in tags}
    adapter = job.upstream.adapter
    call = adapter.read(adapter.with_recipients(job.call, kept.keys(), keep_key=True))
    return replace(job, call=call, tags=[kept[address] for address in call.recipients])


def _split_off(
    tx: Transaction, journal: Journal, child_id: str, job: Job, parent: Message, part: Part, verdict: Verdict
) -> Message:
    child = Message(
        id=child_id,
        upstream=parent.upstream,
        provider=parent.provider,
        operation=parent.operation,
        created=tx.now,
        credential=parent.credential,
        client=parent.client,
        fields=parent.fields,
        recipients=[target.address for target in part.targets],
        tags=[target.tag for target in part.targets],
        send_at=parent.send_at,
        priority=parent.priority,
        lifetime=parent.lifetime,
        key=provider_key(child_id),
        parent=parent.id,
        deadline=parent.deadline,
        deferred_by=parent.deferred_by,
        rank=parent.rank or parent.id,
        ignore_limits=parent.ignore_limits,
    )
    backlog = outbox_room.backlog(job, verdict.checks, part.targets, part.blocks)
    blocks = part.blocks
    if backlog and outbox_room.is_hopeless(tx, journal, backlog):
        blocks = [replace(strictest(blocks), action=Action("drop"), reason=outbox_room.HOPELESS)]
    child = deferral.put_off(tx, job, child, blocks, backlog)
    if child.status is CANCELLED:
        return journal.save(tx, None, child)
    request = job.upstream.adapter.with_recipients(job.call, set(child.recipients), keep_key=False)
    return journal.save(tx, None, child, request)
