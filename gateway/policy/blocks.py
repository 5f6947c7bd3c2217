"""What stands in a call's way, and which of it decides."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from gateway.config.model import Action
from gateway.ledger import Charge
from gateway.policy.subject import Target

_STRICTNESS = {"wait": 0, "defer": 1, "drop": 2, "reject": 3}


class Block(Struct, gc=False):
    """One reason why a call, or some of its recipients, cannot go now."""

    policy: str
    action: Action
    until: int  # NEVER where time alone will not cure it
    key: str  # what it waits for; calls that wait for the same thing queue under this key
    reason: str
    status: int = 429
    targets: Sequence[Target] = ()  # empty: the call as a whole
    trims: bool = False
    charge: Charge | None = None
    behind: Literal["callers", "outbox", "priority"] | None = None  # who waits for the same, and goes first
    cancels: bool = False  # the message is no longer wanted
    sharers: Sequence[Target] = ()  # of a shared limit that the other recipients are not under
    ordered_by: str = ""  # what one recipient's messages keep their order under, if not the policy

    @property
    def cost(self) -> int:
        return self.charge.cost if self.charge else 1


class Part(Struct):
    """Recipients that share a fate."""

    targets: list[Target]
    blocks: list[Block]


def severity(block: Block) -> tuple[int, int, bool]:
    return _STRICTNESS[block.action.kind], block.until, block.status == 403


def strictest(blocks: Sequence[Block]) -> Block:
    """The block that decides. Of equally strict ones it is the last to clear, so that its time can be promised."""
    return blocks[0] if len(blocks) == 1 else max(blocks, key=severity)


def divide(
    targets: list[Target], blocks: list[Block], *, by_sharers: bool = False
) -> tuple[list[Target], list[Part]]:
    """The recipients with the best prospects, who keep the message, and the parts trimmed from it."""
    by_tag: dict[str, list[Block]] = {}
    for block in blocks:
        if block.trims:
            for target in block.sharers if by_sharers else block.targets:
                by_tag.setdefault(target.tag, []).append(block)

    free: list[Target] = []
    parts: dict[tuple[int, str, str], Part] = {}
    for target in targets:
        own = by_tag.get(target.tag)
        worst = None if own is None else strictest(own)
        if own is None or worst is None or worst.action.kind == "wait":  # waiting is done together
            free.append(target)
            continue
        fate = (_STRICTNESS[worst.action.kind], worst.policy, worst.key if by_sharers else "")  # a queue each
        if fate not in parts:
            parts[fate] = Part([], [])
        parts[fate].targets.append(target)
        parts[fate].blocks.extend(own)

    trimmed = [parts[fate] for fate in sorted(parts)]
    if free:
        return free, trimmed
    if strictest(trimmed[0].blocks).action.kind == "reject":
        return targets, []
    return trimmed[0].targets, trimmed[1:]
