"""Everything that stands between a job and the provider right now. It reads the store and writes nothing."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from gateway import keys
from gateway.clock import SECOND, Clock
from gateway.config.model import Action, Deny, FailureRate
from gateway.delivery import upstream_state
from gateway.delivery.admission import conditions, priority
from gateway.delivery.admission.line_choice import LineChoice
from gateway.delivery.admission.lines import closed, with_limits
from gateway.delivery.attempts.health import Health
from gateway.delivery.job import Job
from gateway.delivery.outbox import queues
from gateway.delivery.progress import Progress
from gateway.delivery.upstream_state import UpstreamState
from gateway.delivery.waiting import LOOK_AGAIN, Ticket, WaitingRoom
from gateway.journal import charges, failure_rates, lines, ramps
from gateway.message.record import Message
from gateway.people import contacts
from gateway.policy.blocks import Block, divide
from gateway.policy.checks import Check, Verdict
from gateway.policy.subject import Subject, Target
from gateway.store.base import Transaction
from gateway.store.vault import Vault

# A message from the outbox waits a little longer than callers do, so that it always gets a place among them.
OUTBOX_PATIENCE = 2 * SECOND


class Judge:
    def __init__(
        self,
        clock: Clock,
        vault: Vault,
        room: WaitingRoom,
        health: defaultdict[str, Health],
        line_choice: LineChoice,
    ) -> None:
        self._clock = clock
        self._vault = vault
        self._room = room
        self._health = health
        self._line_choice = line_choice

    def judge(self, tx: Transaction, progress: Progress) -> Verdict:
        job, message = progress.job, progress.message
        call, upstream = job.call, job.upstream
        state = upstream_state.load(tx, upstream.name)
        subject = Subject(
            job.fields,
            _targets(tx, self._vault, job),
            job.audience,
            call.weight,
            call.send_at,
            job.subscribers,
            private=job.private,
            segments=call.segments or call.weight,
            repeats=call.repeats,
            clock_ahead=self._clock.ahead,
        )
        if named := upstream.rulebook.named_people:
            known = contacts.targets(tx, list(named), contacts.tags_of(self._vault, job.scope, named))
            subject.people = {target.address: target.person for target in known}

        if call.takes_line and not call.line:
            assess = partial(self._assess, tx, progress, state)
            verdict = self._line_choice.choose(assess, progress, subject, state.line, tx.now)
        else:
            verdict = self._assess(tx, progress, state, subject)

        # What the provider may already hold under this key must be repeated as it was.
        if verdict.blocks and call.trimmable and len(job.tags) > 1 and not (message and message.in_doubt):
            kept, trimmed = divide(subject.targets, verdict.blocks)
            if trimmed:
                # Shared limits are now asked for less. Recipients who had room of their own still have it.
                blocked = {target.tag for block in verdict.blocks for target in block.targets}
                had_room = blocked.isdisjoint([target.tag for target in kept])
                rest = self._assess(
                    tx, progress, state, replace(verdict.subject, targets=kept), shared_only=had_room
                )
                verdict = replace(rest, shadowed=verdict.shadowed, trimmed=trimmed)
            # Only now is it known what is asked of a limit that some of them share, such as their country's.
            if any(block.sharers for block in verdict.blocks):
                kept, trimmed = divide(verdict.subject.targets, verdict.blocks, by_sharers=True)
                if trimmed:
                    rest = self._assess(tx, progress, state, replace(verdict.subject, targets=kept))
                    verdict = replace(rest, shadowed=verdict.shadowed, trimmed=[*verdict.trimmed, *trimmed])
        return verdict

    def _assess(
        self,
        tx: Transaction,
        progress: Progress,
        state: UpstreamState,
        subject: Subject,
        pooled: bool = False,
        *,
        shared_only: bool = False,
    ) -> Verdict:
        job, message = progress.job, progress.message
        checks, unenforced = job.upstream.rulebook.checks(subject, tx.now)
        if job.upstream.rulebook.has_ramps:
            checks = list(ramps.current(tx, checks, job.upstream.name))
        if view := job.upstream.lines and lines.load(tx, job.upstream.name):
            checks = list(with_limits(view, checks, tx.now))
        if message and message.ignore_limits:
            checks = [c for c in checks if c.policy.from_plan or isinstance(c.policy.rule, Deny)]

        is_contended = self._room.queues or len(job.upstream.priorities) > 1
        counted: list[Check] = []
        watched: list[Check] = []
        blocks: list[Block] = []
        shadowed: list[Block] = []
        for check in checks:
            if is_counted := check.unit != "nothing":
                counted.append(check)
            elif isinstance(check.policy.rule, FailureRate):
                watched.append(check)
                failure_rates.measure(tx, check, message)
            if shared_only and check.by:
                continue
            if is_counted:
                charges.measure(tx, check, message.refunds if message else ())
            if full := charges.full_for_either(tx, check) if job.call.known_as else check.fit.full:
                full = ramps.sooner(tx, check, full) if check.ramps_from else full
                (shadowed if check.policy.shadow else blocks).extend(check.blocks(full))
            if is_contended and check.asked.cost and check.asked.keys and not check.policy.shadow:
                blocks += (
                    *self._behind_callers(progress, check, tx.now),
                    *priority.behind_higher(tx, job, check),
                )
            if check.defers and (subject.send_at or 0) <= tx.now:
                blocks += _behind_outbox(tx, job, message, check, pooled)

        blocks += conditions.of_recipients(tx, self._vault, job, subject)
        if view:
            blocks += closed(view, progress, subject, checks, tx.now)
        if message or job.call.notice or tx.now > job.expires_at:
            blocks += conditions.of_message(tx, job, message, subject)
        blocks += conditions.of_upstream(
            self._vault, progress, state, self._health[job.upstream.name], checks, tx.now
        )
        for block in blocks:
            block.action = _action(progress, block, self._room.closes_at)
        return Verdict(subject, counted, blocks, unenforced, shadowed, pooled, watched)

    def _behind_callers(self, progress: Progress, check: Check, now: int) -> Iterator[Block]:
        ticket, charge = progress.ticket, check.charge
        # Callers queue behind the outbox, so not all who are here now will go before a deferred message.
        is_deferred = check.action.kind == "defer" or (check.defers and progress.job.origin == "outbox")
        for key in self._room.queues.keys() & check.asked.keys:
            queue = self._room.queues[key]
            if (first := queue.first_before(ticket)) and not _gives_way(first, progress.job):
                # No sooner than this: whole windows will go to those ahead.
                ahead = 0 if ticket.key or progress.is_retry or is_deferred else queue.weight_before(ticket)
                until = max(now + 1, queue.opens_at) + ahead // max(charge.max, 1) * charge.window
                yield from (replace(block, behind="callers") for block in check.blocks({key: until}))


def wait_limit(progress: Progress, action: Action, closes_at: int) -> int:
    """Until when the job may be held in this process."""
    job = progress.job
    if job.origin == "gateway":
        return 0
    if job.origin == "outbox":
        patience = action.within + OUTBOX_PATIENCE
    else:
        patience = job.upstream.config.retry.hold if progress.is_retry else action.within
    return min(job.arrived + patience, closes_at, job.expires_at)


def _gives_way(waiter: Ticket, job: Job) -> bool:
    """If the outbox also waited for a caller who waits for it, neither would go."""
    return job.origin == "outbox" and waiter.is_behind_outbox and waiter.priority <= job.priority


def _targets(tx: Transaction, vault: Vault, job: Job) -> list[Target]:
    call = job.call
    targets = contacts.targets(tx, call.recipients, job.tags)
    if call.known_as and targets:
        contacts.presume_link(
            tx, job.scope, contacts.tag_of(vault, job.scope, call.known_as), targets[0], call.channel
        )
    if call.users or call.copies != 1 or call.repeats:
        presumed, users = job.upstream.config.subscriptions_per_user, frozenset(call.users)
        for target in targets:
            if target.address in users:
                devices = target.contact.devices
                known = devices.get(call.channel) if call.channel else max(devices.values(), default=0)
                target.deliveries = known or presumed
            target.deliveries *= call.copies * call.repeats.get(target.address, 1)
    return targets


def _behind_outbox(
    tx: Transaction, job: Job, message: Message | None, check: Check, pooled: bool
) -> Iterator[Block]:
    name, is_shared = check.policy.name, check.by is None
    asked = check.asked.keys if check.asked.cost or check.unit == "nothing" else []
    order = queues.order_key(name, check.targets[0].tag) if is_shared and len(check.targets) == 1 else None
    pool = keys.any_line(name) if is_shared and pooled and asked else None
    shared, own = ([*asked, *filter(None, [pool])], [order] if order else []) if is_shared else ([], asked)
    taken = queues.taken(tx, job, message, own, shared)
    for block in check.blocks(dict.fromkeys(taken, tx.now)) if taken else ():
        targets = check.targets if block.key == order else block.targets
        yield replace(block, until=tx.now + LOOK_AGAIN, behind="outbox", targets=targets)


def _action(progress: Progress, block: Block, closes_at: int) -> Action:
    """What the block's action comes to for this job. A message already accepted is not refused, but kept."""
    action, job, message, may_refuse = block.action, progress.job, progress.message, progress.may_refuse
    if action.kind in ("defer", "drop"):
        return action if job.can_defer and not (may_refuse and message) else Action("reject")
    if action.kind == "reject":
        is_hopeless = block.status == 403 or (
            block.charge is not None and block.charge.cost > block.charge.max
        )
        was_retried_by_hand = message is not None and not message.deferred_by and not message.round_attempts
        if may_refuse or is_hopeless or was_retried_by_hand:
            return action
    if block.until <= wait_limit(progress, action, closes_at):
        return Action("wait", action.within)
    return Action("defer") if job.can_defer and not may_refuse else Action("reject")
