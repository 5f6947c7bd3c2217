"""What would happen to a request that arrived now. Nothing is charged, logged or sent."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

from gateway.addresses import country_of
from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery import intake
from gateway.delivery.admission import outbox_room
from gateway.delivery.admission.judge import Judge
from gateway.delivery.attempts.health import Health
from gateway.delivery.job import Job
from gateway.delivery.ports import Caller
from gateway.delivery.progress import Progress
from gateway.delivery.reception import sized
from gateway.delivery.waiting import WaitingRoom
from gateway.journal.messages import Journal
from gateway.message.ids import Ids
from gateway.message.record import CANCELLED, DEFERRED, REJECTED, SENT, UNDELIVERABLE, Status
from gateway.policy.blocks import Block, strictest
from gateway.policy.checks import Verdict
from gateway.policy.prices import shown
from gateway.policy.subject import Target
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.sync.audiences import Audiences, Uncounted
from gateway.upstreams import Upstream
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


class Finding(Struct):
    """What one policy, or a block such as a pause, makes of the request."""

    policy: str
    result: Literal["allow", "wait", "defer", "drop", "reject", "shadow", "unenforced"]
    block: Block | None = None
    used: float | None = None
    cost: float | None = None
    max: float | None = None


class Explanation(Struct):
    at: int
    job: Job
    fields: dict[str, str]
    fate: Fate
    trimmed: list[Fate]
    findings: list[Finding]


@dataclass(frozen=True, slots=True)
class Trial:
    store: Store
    vault: Vault
    journal: Journal
    judge: Judge
    audiences: Audiences
    room: WaitingRoom
    health: defaultdict[str, Health]
    ids: Ids

    async def explain(self, upstream: Upstream, request: Request, client: str) -> Explanation:
        """Raises Unreadable where the proxy would."""
        now, blocks = self.store.clock.now(), []
        job = intake.from_request(self.vault, upstream, request, self.ids.next(now), now, client)
        try:
            job = await sized(self.audiences, job, may_ask=False)
        except Uncounted as error:
            blocks.append(Block(error.policy, Action("reject"), NEVER, "", str(error), 503))
        has_connection = self.health[upstream.name].has_connection(job)
        progress = Progress(
            job, Caller(), self.room.ticket(job.priority, job.client), has_connection=has_connection, turn=0
        )

        def try_out(tx: Transaction) -> tuple[int, Verdict, list[Fate]]:
            verdict = self.judge.judge(tx, progress)
            verdict.blocks += blocks
            fates = [_fate(verdict.subject.targets, verdict.blocks)]
            fates += [_fate(part.targets, part.blocks) for part in verdict.trimmed]
            if full := outbox_room.lacking(tx, self.journal, job, verdict):
                fates = [_fate([target for fate in fates for target in fate.targets], [full])]
            return tx.now, verdict, fates

        now, verdict, (fate, *trimmed) = await self.store.transact(try_out)
        if fate.status is REJECTED:  # a refusal is whole
            fate.targets, trimmed = [target for each in (fate, *trimmed) for target in each.targets], []
        for part in trimmed:
            if part.block and part.status is REJECTED:  # the caller is not refused, so they are kept
                part.status = CANCELLED if part.block.cancels else UNDELIVERABLE
        applied, _ = upstream.rulebook.checks(verdict.subject, now)
        findings = _findings(verdict, [check.policy.name for check in applied])
        fields = verdict.subject.fields
        if "country" in upstream.optional_fields:
            fields = fields | {"country": ", ".join(sorted(set(map(country_of, job.call.recipients)) - {""}))}
        return Explanation(now, job, fields, fate, trimmed, findings)


def _fate(targets: list[Target], blocks: list[Block]) -> Fate:
    block = strictest(blocks) if blocks else None
    return Fate(_FATES[block.action.kind] if block else SENT, targets, block)


def _findings(verdict: Verdict, applied: list[str]) -> list[Finding]:
    """Those that stand in the way come first."""
    findings = {name: Finding(name, "allow") for name in applied}
    findings |= {name: Finding(name, "unenforced") for name in verdict.unenforced}
    findings |= {block.policy: Finding(block.policy, "shadow", block) for block in verdict.shadowed}
    for block in (*verdict.blocks, *(block for part in verdict.trimmed for block in part.blocks)):
        earlier = findings[block.policy].block if block.policy in findings else None
        worst = strictest([earlier, block]) if earlier else block
        findings[block.policy] = Finding(block.policy, worst.action.kind, worst)
    for check in verdict.checks:
        finding = findings[check.policy.name]
        is_about_the_trimmed = finding.block and finding.block.key not in check.charge.keys
        if check.unit != "gap" and not is_about_the_trimmed:
            amounts = check.fit.used, check.asked.cost, check.charge.max
            finding.used, finding.cost, finding.max = (shown(check.unit, amount) for amount in amounts)
    return sorted(findings.values(), key=lambda finding: finding.block is None)
