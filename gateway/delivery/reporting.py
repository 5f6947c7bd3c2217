"""Telling the observer and the catalog what a committed transaction decided."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from gateway import keys
from gateway.clock import DAY
from gateway.delivery.admission.admit import Stopped
from gateway.delivery.attempts.sender import Admitted
from gateway.delivery.job import Job
from gateway.delivery.waiting import WaitingRoom
from gateway.journal import failure_rates
from gateway.journal.catalog import Catalog
from gateway.message.record import DEFERRED, REJECTED, SENT, Message
from gateway.observer import Observer
from gateway.policy.checks import Verdict
from gateway.upstreams import Upstreams

_DECISIONS = {"reject": "rejected", "defer": "deferred", "drop": "dropped"}


@dataclass(frozen=True, slots=True)
class Reporter:
    observer: Observer
    catalog: Catalog
    room: WaitingRoom
    upstreams: Upstreams

    def admitted(self, admitted: Admitted, delayed_by: Collection[str]) -> None:
        verdict, decisions = admitted.verdict, {}
        self.catalog.note_charged(verdict.checks)
        self.observer.charged(verdict.checks, admitted.message)
        for check in verdict.checks if not admitted.message.round_attempts else ():
            decisions[check.policy.name] = "allowed"
        for check in verdict.watched:
            if not check.per_content:
                self.catalog.note_count(check.policy.name, check.count, failure_rates.LIFETIME)
            if not admitted.message.round_attempts:
                decisions[check.policy.name] = "allowed"
        for policy in delayed_by:
            decisions[policy] = "waited"
        self._decided(admitted.job, admitted.message, verdict, decisions, admitted.children)

    def stopped(self, job: Job, before: Message | None, stopped: Stopped) -> None:
        message, block = stopped.message, stopped.block
        self.catalog.note_full(stopped.verdict.checks)
        is_news = message.status is not DEFERRED or before is None or before.policy != message.policy
        is_given_up = block.action.kind == "defer" and message.status is not DEFERRED
        decision = "expired" if is_given_up else _DECISIONS[block.action.kind]
        decisions = {block.policy: decision} if is_news and block.policy else {}
        self._decided(job, before or message, stopped.verdict, decisions, stopped.children)
        if is_news:
            self.settled(job, before, message)

    def settled(self, job: Job, before: Message | None, message: Message) -> None:
        if job.is_logged:
            self.observer.settled(message)
        if job.upstream.tracks_conversations and message.status is SENT and message.operation == "send":
            self.catalog.note_sent(message.upstream, message.fields.get("line", ""), message.updated)
        if before and message.status is not SENT:  # a refund may have made room
            for refund in before.refunds:
                for key in self.room.queues.keys() & refund.entry.keys:
                    self.room.nudge(key)

    def _decided(
        self, job: Job, message: Message, verdict: Verdict, decisions: dict[str, str], children: list[Message]
    ) -> None:
        if (verdict.unenforced or verdict.shadowed) and not message.round_attempts:
            decisions = dict.fromkeys(verdict.unenforced, "unenforced") | decisions
            decisions |= {block.policy: "shadow" for block in verdict.shadowed}
        for child in children:
            decisions[child.policy] = "trimmed"
            self.observer.settled(child)
        self.observer.decided(decisions)

        if job.is_logged:
            self._note_names(job, decisions, is_refused=message.status is REJECTED)

    def _note_names(self, job: Job, policies: Iterable[str], *, is_refused: bool) -> None:
        catalog, retention = self.catalog, self.upstreams.config.outbox.retention
        catalog.note(keys.UPSTREAMS, job.upstream.name)
        if not is_refused:
            catalog.note(keys.SCOPES, job.scope)
        elif catalog.takes_from_refusal(keys.REFUSED_SCOPES, job.scope):
            catalog.note(keys.REFUSED_SCOPES, job.scope, retention + DAY)
        campaign = job.fields["campaign"]
        if campaign and (not is_refused or catalog.takes_from_refusal(keys.CAMPAIGNS, campaign)):
            for policy in ("", *policies):
                catalog.note(keys.CAMPAIGNS, keys.campaign_member(campaign, policy), retention)
