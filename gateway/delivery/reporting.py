"""Telling the observer and the catalog what a committed transaction decided."""

from collections.abc import Collection

from gateway import keys
from gateway.delivery.admission import Go, Stop
from gateway.delivery.context import Context
from gateway.delivery.job import Job
from gateway.delivery.judgement import Judgement
from gateway.delivery.message import DEFERRED, SENT, Message

_DECISIONS = {"reject": "rejected", "defer": "deferred", "drop": "dropped"}


def admitted(ctx: Context, job: Job, go: Go, delayed_by: Collection[str]) -> None:
    judgement, decisions = go.judgement, {}
    ctx.catalog.note_bookings(judgement.bookings)
    ctx.observer.charged(judgement.bookings)
    if not go.message.tries:
        for booking in judgement.bookings:
            decisions[booking.demand.policy.name] = "allowed"
    for policy in delayed_by:
        decisions[policy] = "waited"
    _report(ctx, job, judgement, decisions, go.children)


def stopped(ctx: Context, job: Job, stop: Stop) -> None:
    message, block = stop.message, stop.block
    is_news = message.status is not DEFERRED or job.message is None or job.message.policy != message.policy
    is_given_up = block.action.kind == "defer" and message.status is not DEFERRED
    decision = "expired" if is_given_up else _DECISIONS[block.action.kind]
    _report(
        ctx, job, stop.judgement, {block.policy: decision} if is_news and block.policy else {}, stop.children
    )
    if is_news:
        settled(ctx, job, message)


def settled(ctx: Context, job: Job, message: Message) -> None:
    if job.logged:
        ctx.observer.settled(message)
    if ctx.room.queues and job.message and message.status is not SENT:  # a refund may have made room
        for held in job.message.held:
            for key in ctx.room.queues.keys() & held.entry.keys:
                ctx.room.nudge(key)


def _report(
    ctx: Context, job: Job, judgement: Judgement, decisions: dict[str, str], children: list[Message]
) -> None:
    if (judgement.unenforced or judgement.shadowed) and not job.is_retry:
        for policy in judgement.unenforced:
            decisions.setdefault(policy, "unenforced")
        for block in judgement.shadowed:
            decisions[block.policy] = "shadow"
    for child in children:
        decisions[child.policy] = "trimmed"
        ctx.observer.settled(child)
    ctx.observer.decided(decisions)

    if job.logged:
        ctx.catalog.note(keys.UPSTREAMS, job.route.name)
        ctx.catalog.note(keys.SCOPES, job.scope)
        if campaign := job.fields["campaign"]:
            for policy in ("", *decisions):
                ctx.catalog.note(
                    keys.CAMPAIGNS, keys.campaign_member(campaign, policy), ctx.config.outbox.retention
                )
