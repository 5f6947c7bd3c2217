"""What can stop a job apart from the policies: the recipients' wishes, and the state of the upstream."""

from gateway import keys
from gateway.clock import HOUR, NEVER, SECOND
from gateway.config.model import Action
from gateway.delivery import expiry, lanes, recovery
from gateway.delivery.context import Context
from gateway.delivery.gate import Gate
from gateway.delivery.job import Job
from gateway.delivery.message import DEFERRED, Message
from gateway.delivery.people import opt_outs
from gateway.policy.demands import Demand
from gateway.policy.subject import Subject
from gateway.policy.verdict import Block
from gateway.providers.base import OPT_OUT
from gateway.store.base import Transaction

EXPIRED = "its own expiry has passed"
HELD = "held"  # after a limit's key: the provider's own back-off on that limit
LOOK_AGAIN = 100  # for what may clear at any moment

_TIMER_SLACK = SECOND


def key_of(upstream: str, obstacle: str) -> str:
    """What those who wait for one of an upstream's own obstacles queue under."""
    return keys.ledger(f"{upstream}/{obstacle}", "", "")


def of_recipients(ctx: Context, job: Job, tx: Transaction, subject: Subject) -> list[Block]:
    call, blocks, confirms = job.call, [], job.route.upstream.confirms_opt_outs
    if call.operation == "send" and (
        refusing := opt_outs.refusing(tx, ctx.vault, job.scope, call, subject, job.id, confirms)
    ):
        reason = "the recipient has opted out or is not subscribed"
        blocks.append(Block(OPT_OUT, Action("reject"), NEVER, OPT_OUT, reason, 403, refusing, trims=True))
    if job.message and tx.now > job.expires_at:
        return [Block(job.message.policy, Action("drop"), NEVER, "", EXPIRED)]
    if call.notice and expiry.is_too_late_to_schedule(call, job.asked_at, tx.now):
        action, reason = Action("defer", HOUR), "it is too late to schedule, and waits for its time"
        blocks.append(
            Block(f"{job.route.name}/schedule", action, call.send_at or 0, f"schedule|{job.id}", reason)
        )
    if job.message and job.message.status is DEFERRED:
        blocks += _of_deferred(job, job.message, tx, subject)
    return blocks


def _of_deferred(job: Job, message: Message, tx: Transaction, subject: Subject) -> list[Block]:
    if job.arrived > message.deadline + _TIMER_SLACK:
        return [Block(message.policy, Action("drop"), NEVER, "", "its time in the outbox ran out")]
    # An operator's retry accepts the risk, and resets `tries`.
    if message.in_doubt and message.tries and not recovery.may_repeat(job.route, message, tx.now):
        return [
            Block(message.policy, Action("drop"), NEVER, "", "the provider would no longer know a repeat")
        ]

    blocks = []
    for rule in job.route.rulebook.rules:
        if rule.policy.cancel_on_reply and rule.policy.name in message.held_by:
            replies = tx.get_many({keys.last_reply(target.person) for target in subject.targets})
            since = message.held_by[rule.policy.name]
            if answered := [
                t for t in subject.targets if int(replies.get(keys.last_reply(t.person), 0)) >= since
            ]:
                reason = "the recipient replied"
                blocks.append(
                    Block(
                        rule.policy.name, Action("drop"), NEVER, "", reason, 429, answered, True, cancels=True
                    )
                )
    # Even if the policy that held them has gone, one recipient's messages leave in order.
    if len(subject.targets) == 1:
        for key in lanes.taken(tx, message.own_lanes, message.place):
            reason = "an earlier message to this recipient goes first"
            blocks.append(
                Block(
                    message.policy,
                    Action("defer"),
                    tx.now,
                    key,
                    reason,
                    429,
                    subject.targets,
                    behind="outbox",
                )
            )
    return blocks


def of_upstream(ctx: Context, job: Job, gate: Gate, demands: list[Demand], now: int) -> list[Block]:
    route, health, blocks = job.route, job.route.health, []

    def add(name: str, until: int, status: int, reason: str, *, patience: int = 0, key: str = "") -> None:
        key = key or key_of(route.name, name)
        blocks.append(Block(f"{route.name}/{name}", Action("wait", patience), until, key, reason, status))

    if gate.paused and job.can_keep:
        add("paused", NEVER, 503, "an operator has paused this upstream")
    if health.breaker.next_trial > now:
        add(
            "breaker", health.breaker.next_trial, 503, "the provider keeps failing, and is being given a rest"
        )
    if job.is_retry and (available_at := health.budget.available_at()) > now:
        add("retry-budget", available_at, 503, "too many retries have failed")
    if not job.has_connection:
        add(
            "connections",
            now + LOOK_AGAIN,
            503,
            "every connection to the provider is busy",
            patience=route.upstream.timeout,
        )
    if gate.holds:
        patience = max(
            [route.upstream.retry.hold, *(d.action.within for d in demands if d.action.kind == "wait")]
        )
        buckets = [bucket_key(ctx, route.name, bucket) for bucket in job.call.buckets]
        for key in (*buckets, *(demand.keys[0] for demand in demands)):
            if (until := gate.holds.get(key, 0)) > now:
                add(
                    "provider-backoff",
                    until,
                    429,
                    "the provider asked for a pause",
                    patience=patience,
                    key=key + HELD,
                )
    return blocks


def bucket_key(ctx: Context, upstream: str, bucket: str) -> str:
    """A bucket may be named after a user."""
    return key_of(upstream, "provider-backoff") + ctx.vault.tag(bucket)
