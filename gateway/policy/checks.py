"""One policy applied to one call is a check. All of them, with whatever else blocks it, are its verdict."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

from gateway.clock import NEVER
from gateway.config.model import Action, Policy
from gateway.ledger import Charge, Fit
from gateway.policy import kinds
from gateway.policy.blocks import Block, Part
from gateway.policy.kinds import Unit
from gateway.policy.prices import shown
from gateway.policy.subject import Subject, Target

By = Literal["person", "tag"] | None  # which attribute of a target completes a ledger's key


class Check(Struct, gc=False):
    policy: Policy
    action: Action
    unit: Unit
    count: str  # the values of its `per` fields, recipient and person aside
    prefix: str  # its one key, or what comes before each recipient's tag
    by: By
    targets: list[Target]  # those it applies to
    defers: bool  # some traffic of this policy is deferred, so other traffic may have to queue behind it
    charge: Charge
    asked: Charge  # the part of the charge that needs room which the message does not hold already
    fit: Fit  # the store's answer; or, where nothing is counted, the policy's own
    per_content: bool = False  # there is such a count for every text
    spares_others: bool = False  # its count is shared, but holds back only its own targets
    ramps_from: int = 0  # when its count began, if its maximum grows

    def blocks(self, until_by_key: Mapping[str, int]) -> list[Block]:
        policy, action, charge = self.policy, self.action, self.charge
        status, reason = kinds.refusal(policy, self.unit)
        if status == 403:
            action = Action("reject")
        elif charge.cost > charge.max:
            reason = f"it counts {shown(self.unit, charge.cost)}, and the whole limit is {shown(self.unit, charge.max)}"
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
                None if self.unit == "nothing" else charge,
                sharers=self.targets if self.spares_others and not self.by else (),
            )
            for key, until in until_by_key.items()
        ]


class Verdict(Struct, gc=False):
    subject: Subject  # with the line that was chosen and the recipients that were kept
    checks: list[Check]  # those that count something
    blocks: list[Block]
    unenforced: list[str]
    shadowed: list[Block]  # what shadow policies would have done
    pooled: bool = False  # any line of the pool would do
    watched: list[Check] = []  # those that wait for the message's outcome
    trimmed: list[Part] = []
