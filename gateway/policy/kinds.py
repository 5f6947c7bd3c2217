"""What each kind of policy does. A kind either counts, with `limits`, or decides from the call alone, with `closed`."""

from collections.abc import Mapping
from math import inf
from typing import Literal

from gateway.clock import DAY, NEVER
from gateway.config.model import (
    Calendar,
    Deny,
    FailureRate,
    FollowUp,
    Maximum,
    Policy,
    QuietHours,
    Quota,
    Rate,
)
from gateway.ledger import Charge
from gateway.policy import periods

# A paced rate stretches its window by this much: 50 ms for the network, 25 for the gateway's own lateness.
PACING_MARGIN = 75
EXACT_UP_TO = 1000  # a larger maximum keeps its entries in this many slices
STREAK_LIFETIME = 365 * DAY

# What a ledger counts, which is part of its key.
Unit = Literal["attempts", "messages", "requests", "contacts", "segments", "cost", "streak", "gap", "nothing"]


class Limit:
    """One ledger's worth of a policy. A follow-up policy with `min_gap` has two."""

    def __init__(self, unit: Unit, maximum: Maximum, window: int | Calendar, exact_up_to: float) -> None:
        self.unit = unit
        self.max = maximum
        self.window = window
        self._exact_up_to = exact_up_to
        self._period = (0, 0)

    def charge(self, ledgers: list[str], cost: int, maximum: int, now: int, at: int) -> Charge:
        if isinstance(window := self.window, int):
            span, forget, period_start = window, now - window, None
        else:
            if not self._period[0] <= now < self._period[1]:
                self._period = periods.period(window, now)
            start, end = self._period if at < self._period[1] else periods.period(window, at)
            span, forget, period_start = end - start, self._period[0] - 1, start
        grain = (span // EXACT_UP_TO or 1) if maximum > self._exact_up_to else 1
        return Charge(ledgers, cost, maximum, at, span, grain, forget, period_start)


def limits(policy: Policy, *, is_personal: bool, is_paced: bool) -> list[Limit]:
    # Nothing bounds the entries of a shared ledger that never refuses.
    exact_up_to = -1 if (policy.shadow or policy.inbound) and not is_personal else EXACT_UP_TO
    if policy.ramp and policy.ramp.end > EXACT_UP_TO:
        exact_up_to = -1
    match policy.rule:
        case Rate(max=maximum, window=window):
            return [Limit("attempts", maximum, window + PACING_MARGIN * is_paced, exact_up_to)]
        case Quota(max=maximum, window=span, count=count):
            return [
                Limit(
                    "messages" if is_personal and count == "contacts" else count, maximum, span, exact_up_to
                )
            ]
        case FollowUp(max=maximum, min_gap=gap):
            # A streak is cleared up to the very moment of a reply, so its stamps must be true.
            streak = Limit("streak", maximum, STREAK_LIFETIME, inf)
            return [streak, Limit("gap", 1, gap, inf)] if gap else [streak]
    return []


def closed(policy: Policy, addresses: Mapping[str, str], at: int, ahead: int) -> dict[str, int]:
    """Which of these keys are refused at `at`, and until when. Each has its recipient's address, or none."""
    match policy.rule:
        case Deny():
            return dict.fromkeys(addresses, NEVER)
        case QuietHours() as rule:
            zones = {key: periods.zones_for(rule, address) for key, address in addresses.items()}
            ends = {
                each: periods.quiet_until([(rule, each)], at - ahead) + ahead for each in set(zones.values())
            }
            return {key: min(ends[each], NEVER) for key, each in zones.items() if ends[each] > at}
    return {}


def refusal(policy: Policy, unit: Unit) -> tuple[int, str]:
    """The status and the reason that a caller is given. Time cures a 429, and never a 403."""
    match policy.rule:
        case Deny(reason):
            return 403, reason
        case QuietHours():
            return 429, "it is quiet hours"
        case FailureRate():
            return 429, "too many recent messages have failed"
        case FollowUp() if unit == "gap":
            return 429, "the last unanswered message is too recent"
        case FollowUp():
            return 429, "too many messages in a row have had no reply"
    return 429, "the limit is reached"
