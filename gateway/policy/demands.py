"""What one policy asks of one call."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

from gateway.clock import NEVER
from gateway.config.model import Action, Deny, Policy, QuietHours
from gateway.ledger import Charge
from gateway.policy.subject import Target
from gateway.policy.verdict import Block

# What a ledger counts, which is part of its key. Deny and quiet hours count nothing.
Unit = Literal["attempts", "messages", "requests", "contacts", "streak", "gap", "nothing"]


class Demand(Struct, gc=False):
    policy: Policy
    action: Action
    unit: Unit
    count: str  # the values of its `per` fields, recipient and person aside
    prefix: str  # its one key, or what comes before each recipient's tag
    by: Literal["person", "tag"] | None  # which attribute of a target completes the key
    targets: list[Target]  # those it applies to
    keys: list[str]
    defers: bool  # some traffic of this policy is deferred, so other traffic may have to queue behind it
    charge: Charge | None = None
    closed: Mapping[str, int] = {}  # where nothing is counted: the keys that are refused, and until when

    def blocks(self, until_by_key: Mapping[str, int]) -> list[Block]:
        policy, rule = self.policy, self.policy.rule
        if isinstance(rule, Deny):
            action, status, reason = Action("reject"), 403, rule.reason
        elif isinstance(rule, QuietHours):
            action, status, reason = self.action, 429, "it is quiet hours"
        else:
            action, status, reason = self.action, 429, _REASONS.get(self.unit, "the limit is reached")
        if self.charge and self.charge.cost > self.charge.max:
            reason = f"it counts {self.charge.cost}, and the whole limit is {self.charge.max}"
            action = Action("drop" if action.kind in ("defer", "drop") else "reject")

        owners: dict[str, list[Target]] = defaultdict(list)
        if self.by:
            for target in self.targets:
                if (key := self.prefix + getattr(target, self.by)) in until_by_key:
                    owners[key].append(target)
        trims = policy.partial == "trim"
        return [
            Block(
                policy.name,
                action,
                NEVER if self.unit == "streak" else until,  # a reply ends a streak; time does not
                key,
                reason,
                status,
                owners.get(key, ()),
                trims,
                self.charge,
            )
            for key, until in until_by_key.items()
        ]


_REASONS = {
    "streak": "too many messages in a row have had no reply",
    "gap": "the last unanswered message is too recent",
}
