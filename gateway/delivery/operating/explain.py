"""What would happen to a request that arrived now. Nothing is charged, logged or sent."""

import copy
import itertools
from typing import Literal

from msgspec import Struct

from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery import job as jobs
from gateway.delivery.admission import OUTBOX_FULL
from gateway.delivery.context import Route
from gateway.delivery.gateway import Gateway
from gateway.delivery.judgement import Judgement, judge
from gateway.delivery.message import CANCELLED, DEFERRED, REJECTED, SENT, UNDELIVERABLE, Status
from gateway.policy.subject import Target
from gateway.policy.verdict import Block, strictest
from gateway.store.base import Transaction
from gateway.wire import Request

_FATES = {
    "wait": SENT,
    "defer": DEFERRED,
    "drop": UNDELIVERABLE,
    "reject": REJECTED,
}


class Fate(Struct):
    """Of the request, or of recipients who would be trimmed from it."""

    status: Status
    targets: list[Target]
    block: Block | None  # what would stop or delay it


class Check(Struct):
    """What one policy, or an obstacle such as a pause, makes of the request."""

    policy: str
    result: Literal["allow", "wait", "defer", "drop", "reject", "shadow", "unenforced"]
    block: Block | None = None
    used: int | None = None
    cost: int | None = None
    max: int | None = None


class Explanation(Struct):
    at: int
    fields: dict[str, str]
    fate: Fate
    trimmed: list[Fate]
    checks: list[Check]


async def explain(gateway: Gateway, route: Route, request: Request) -> Explanation:
    """Raises Unreadable where the proxy would."""
    ctx, route = gateway.ctx, copy.copy(route)
    route.pool_turns = itertools.count()  # so that real traffic keeps its turn
    job = jobs.from_request(ctx, route, request)
    job.has_connection = route.health.connections < route.upstream.connections
    unsized = await gateway.audiences.size_up(job)

    def try_out(tx: Transaction) -> tuple[int, Judgement, list[Fate]]:
        judgement = judge(ctx, job, tx)
        if unsized:
            reason = "the number of subscribers has not been read yet"
            judgement.blocks.append(Block(unsized.policy, Action("reject"), NEVER, "", reason, 503))
        fates = [_fate(judgement.subject.targets, judgement.blocks)]
        fates += [_fate(part.targets, part.blocks) for part in judgement.trimmed]
        deferred = sum(fate.status is DEFERRED for fate in fates)
        if deferred and not ctx.journal.outbox_has_room(tx, deferred):
            fates = [_fate([target for fate in fates for target in fate.targets], [OUTBOX_FULL])]
        return tx.now, judgement, fates

    now, judgement, (fate, *trimmed) = await ctx.store.transact(try_out)
    if fate.status is REJECTED:  # a refusal is whole
        fate.targets, trimmed = [target for each in (fate, *trimmed) for target in each.targets], []
    for part in trimmed:
        if part.block and part.status is REJECTED:  # the caller is not refused, so they are kept
            part.status = CANCELLED if part.block.cancels else UNDELIVERABLE
    applied, _ = route.rulebook.demands(judgement.subject, now)
    checks = _checks(judgement, [demand.policy.name for demand in applied])
    return Explanation(now, judgement.subject.fields, fate, trimmed, checks)


def _fate(targets: list[Target], blocks: list[Block]) -> Fate:
    block = strictest(blocks) if blocks else None
    return Fate(_FATES[block.action.kind] if block else SENT, targets, block)


def _checks(judgement: Judgement, applied: list[str]) -> list[Check]:
    """Those that stand in the way come first."""
    checks = {name: Check(name, "allow") for name in applied}
    checks |= {name: Check(name, "unenforced") for name in judgement.unenforced}
    checks |= {block.policy: Check(block.policy, "shadow", block) for block in judgement.shadowed}
    for block in (*judgement.blocks, *(block for part in judgement.trimmed for block in part.blocks)):
        earlier = checks[block.policy].block if block.policy in checks else None
        worst = strictest([earlier, block]) if earlier else block
        checks[block.policy] = Check(block.policy, worst.action.kind, worst)
    for booking in judgement.bookings:
        check = checks[booking.demand.policy.name]
        is_about_the_trimmed = check.block and check.block.key not in booking.charge.keys
        if booking.demand.unit != "gap" and not is_about_the_trimmed:
            check.used, check.cost, check.max = booking.fit.used, booking.asked.cost, booking.charge.max
    return sorted(checks.values(), key=lambda check: check.block is None)
