"""What can block a job apart from the policies: its recipients' wishes, its own times, and its upstream's state."""

from collections.abc import Iterator, Sequence

from gateway import keys
from gateway.clock import HOUR, NEVER, SECOND
from gateway.config.model import Action
from gateway.delivery import expiry, pauses, upstream_state
from gateway.delivery.attempts import retries
from gateway.delivery.attempts.health import Health
from gateway.delivery.job import Job
from gateway.delivery.outbox import queues
from gateway.delivery.progress import Progress
from gateway.delivery.upstream_state import UpstreamState, bucket_key
from gateway.delivery.waiting import LOOK_AGAIN
from gateway.message.record import DEFERRED, Message
from gateway.people import opt_outs
from gateway.policy.blocks import Block
from gateway.policy.checks import Check
from gateway.policy.subject import Subject
from gateway.providers.base import OPT_OUT
from gateway.store.base import Transaction
from gateway.store.vault import Vault

BACKED_OFF = "held"  # after a limit's key: the provider's own back-off on that limit

_TIMER_SLACK = SECOND
_DROP = Action("drop")


def of_recipients(tx: Transaction, vault: Vault, job: Job, subject: Subject) -> Sequence[Block]:
    call, confirms = job.call, job.upstream.config.confirms_opt_outs
    if call.operation == "send" and (
        refusing := opt_outs.refusing(tx, vault, job.scope, call, subject, job.id, confirms)
    ):
        reason = "the recipient has opted out or is not subscribed"
        return [Block(OPT_OUT, Action("reject"), NEVER, OPT_OUT, reason, 403, refusing, trims=True)]
    return ()


def of_message(tx: Transaction, job: Job, message: Message | None, subject: Subject) -> Iterator[Block]:
    if reason := _why_too_late(job, message, tx.now):
        yield Block(message.policy if message else "", _DROP, NEVER, "", reason)
        return
    if expiry.is_too_late_to_schedule(job.call, job.asked_at, tx.now):
        name, reason = f"{job.upstream.name}/schedule", "it is too late to schedule, and waits for its time"
        yield Block(name, Action("defer", HOUR), job.call.send_at or 0, f"{name}|{job.id}", reason)
    if message is None or message.status is not DEFERRED:
        return

    targets = subject.targets
    for policy in (rule.policy for rule in job.upstream.rulebook.rules):
        if policy.cancel_on_reply and (since := message.deferred_by.get(policy.name)):
            replies = tx.get_many({keys.last_reply(target.person) for target in targets})
            if answered := [t for t in targets if int(replies.get(keys.last_reply(t.person), 0)) >= since]:
                yield Block(
                    policy.name, _DROP, NEVER, "", "the recipient replied", 429, answered, True, cancels=True
                )
    # Even if the policy that deferred them has gone, one recipient's messages leave in order.
    for key in queues.taken(tx, job, message, message.own_queues) if len(targets) == 1 else ():
        reason = "an earlier message to this recipient goes first"
        yield Block(message.policy, Action("defer"), tx.now, key, reason, 429, targets, behind="outbox")


def _why_too_late(job: Job, message: Message | None, now: int) -> str:
    if now > job.expires_at:
        return "its own expiry has passed"
    if message is None or message.status is not DEFERRED:
        return ""
    if job.arrived > message.deadline + _TIMER_SLACK:
        return "its time in the outbox ran out"
    # An operator's retry accepts the risk, and begins a new round.
    if (
        message.in_doubt
        and message.round_attempts
        and not retries.may_repeat(job.upstream.config.retry, message, now)
    ):
        return "the provider would no longer know a repeat"
    return ""


def of_upstream(
    vault: Vault, progress: Progress, state: UpstreamState, health: Health, checks: list[Check], now: int
) -> Iterator[Block]:
    job = progress.job
    name, config = job.upstream.name, job.upstream.config
    if (state.paused or state.paused_parts) and job.can_defer:
        yield from pauses.blocks(job, state)
    circuit = health.circuits[job.client, job.call.operation]
    if (until := circuit.breaker.next_trial) > now:
        yield _busy(job, "breaker", until, "the provider keeps failing, and is being given a rest")
    if progress.message and progress.is_retry and (until := circuit.budget.available_at()) > now:
        yield _busy(job, "retry-budget", until, "too many retries have failed")
    if not progress.has_connection:
        yield _busy(
            job, "connections", now + LOOK_AGAIN, "every connection to the provider is busy", config.timeout
        )
    if health.credentials.refused and (
        refused := health.credentials.block(job, now, may_refuse=progress.may_refuse)
    ):
        yield refused
    if state.backoffs:
        wait = Action(
            "wait", max([config.retry.hold, *(c.action.within for c in checks if c.action.kind == "wait")])
        )
        buckets = [bucket_key(vault, name, bucket) for bucket in job.call.buckets]
        limits = (*buckets, *(check.charge.keys[0] for check in checks))
        for key in {limit + whose for limit in limits for whose in ("", upstream_state.whose(job))}:
            if (until := state.backoffs.get(key, 0)) > now:
                reason = "the provider asked for a pause"
                yield Block(f"{name}/provider-backoff", wait, until, key + BACKED_OFF, reason)


def _busy(job: Job, awaited: str, until: int, reason: str, patience: int = 0) -> Block:
    key = upstream_state.own_queue_key(job, awaited)
    return Block(f"{job.upstream.name}/{awaited}", Action("wait", patience), until, key, reason, 503)
