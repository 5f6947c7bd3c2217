"""An upstream's policies, prepared once so that each call costs little."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import inf
from operator import attrgetter
from typing import Literal
from zoneinfo import ZoneInfo

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.config.model import (
    Action,
    Calendar,
    Condition,
    Deny,
    FollowUp,
    Multiple,
    Policy,
    QuietHours,
    Quota,
    Rate,
    Upstream,
)
from gateway.ledger import Charge
from gateway.policy import periods
from gateway.policy.demands import Demand, Unit
from gateway.policy.subject import Subject, Target

# A paced rate stretches its window by this much: 50 ms for the network, 25 for the gateway's own lateness.
PACING_MARGIN = 75
EXACT_UP_TO = 1000  # a larger maximum keeps its entries in this many slices
STREAK_LIFETIME = 365 * DAY

_COUNTS_REMEMBERED = 1024
_RECIPIENT_FIELDS = ("recipient", "person", "verified")
_deliveries = attrgetter("deliveries")


class Limit:
    """One ledger's worth of a policy. A follow-up policy with `min_gap` has two."""

    def __init__(
        self, unit: Unit, maximum: int | Multiple, window: int | Calendar, *, unbounded: bool
    ) -> None:
        self.unit = unit
        self.max = maximum
        self.window = window
        # A streak is cleared up to the very moment of a reply, so its stamps must be true.
        self._exact_up_to = inf if unit == "streak" else -1 if unbounded else EXACT_UP_TO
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


class Rule:
    """One policy, as one upstream applies it."""

    def __init__(self, policy: Policy, upstream: Upstream) -> None:
        self.policy = policy
        self._upstream = upstream
        self.inbound = policy.inbound
        self.by: Literal["person", "tag"] | None = (
            "tag" if "recipient" in policy.per else "person" if "person" in policy.per else None
        )
        self.per = sorted(set(policy.per) - set(_RECIPIENT_FIELDS))
        self._on_operation = [c for c in policy.match if c.field == "operation"]
        self._on_recipient = [c for c in policy.match if c.field in _RECIPIENT_FIELDS]
        self._on_call = [c for c in policy.match if c.field not in (*_RECIPIENT_FIELDS, "operation")]
        kinds = {policy.on_limit.kind, *(override.on_limit.kind for override in policy.overrides)}
        self.defers = "defer" in kinds and not policy.shadow
        self.counts_streak = isinstance(policy.rule, FollowUp)
        self.limits = self._limits(paced=bool(kinds & {"wait", "defer"}))
        self._counts_of = lru_cache(_COUNTS_REMEMBERED)(self._work_out_counts)

    def _limits(self, *, paced: bool) -> list[Limit]:
        # Nothing bounds the entries of a ledger that never refuses.
        unbounded = (self.policy.shadow or self.inbound) and not self.by
        match self.policy.rule:
            case Rate(max=maximum, window=window):
                return [Limit("attempts", maximum, window + PACING_MARGIN * paced, unbounded=unbounded)]
            case Quota(max=maximum, window=span, count=count):
                unit: Unit = "messages" if self.by and count == "contacts" else count
                return [Limit(unit, maximum, span, unbounded=unbounded)]
            case FollowUp(max=maximum, min_gap=gap):
                streak = Limit("streak", maximum, STREAK_LIFETIME, unbounded=False)
                return [streak, Limit("gap", 1, gap, unbounded=False)] if gap else [streak]
        return []

    def covers(self, operation: str) -> bool:
        return (
            all(c.allows(operation) for c in self._on_operation)
            if self._on_operation
            else operation == "send"
        )

    def maximum(self, limit: Limit, subscribers: int | None) -> int | None:
        """None while it depends on a number of subscribers that is not known."""
        if isinstance(limit.max, int):
            return limit.max
        if subscribers is None:
            return None
        return max(0, limit.max.of(subscribers) - self._upstream.reserve)

    def count(self, fields: dict[str, str]) -> str:
        return self._counts_of(None, *map(fields.get, self.per))[0]

    def _work_out_counts(
        self, subscribers: int | None, *values: str | None
    ) -> tuple[str, list[tuple[Limit, int | None, str]]]:
        """The name of the count for these `per` values; and each limit, with its maximum and its ledgers' prefix."""
        name = keys.count_name((field, value or "") for field, value in zip(self.per, values, strict=True))
        return name, [
            (limit, self.maximum(limit, subscribers), keys.ledger(self.policy.name, limit.unit, name))
            for limit in self.limits
        ]

    def apply(
        self, subject: Subject, now: int, at: int, demands: list[Demand], unenforced: list[str]
    ) -> None:
        """`at` is when the call's messages will be delivered."""
        policy, fields, targets = self.policy, subject.fields, subject.targets
        for condition in self._on_call:
            if not condition.allows(fields.get(condition.field, "")):
                return
        unnamed = None
        if self._on_recipient or policy.unless or subject.audience is not None or not targets:
            targets, unnamed = self._reach(subject, now, unenforced)
            if not targets and unnamed is None:
                return

        action = self._action(subject) if policy.overrides else policy.on_limit
        count, limits = self._counts_of(subject.subscribers, *map(fields.get, self.per))
        if not limits:
            demands.append(self._closure(action, count, targets, unnamed is not None, at))
        by = self.by if targets else None
        for limit, maximum, prefix in limits:
            if maximum is None:
                unenforced.append(policy.name)
                continue
            ledgers = _keys(prefix, by, targets) if by else [prefix]
            if limit.unit == "attempts":
                charge = limit.charge(ledgers, subject.weight, maximum, now, now)
            elif limit.unit == "messages" and not by:
                charge = limit.charge(ledgers, sum(map(_deliveries, targets), unnamed or 0), maximum, now, at)
            else:
                charge = limit.charge(ledgers, 1, maximum, now, at)
            demands.append(
                Demand(policy, action, limit.unit, count, prefix, by, targets, ledgers, self.defers, charge)
            )

    def _reach(self, subject: Subject, now: int, unenforced: list[str]) -> tuple[list[Target], int | None]:
        """The named recipients it applies to, and the deliveries to others; None if it covers no others."""
        targets, has_audience = subject.targets, subject.audience is not None
        unnamed = subject.audience if has_audience else None if targets else 1
        if self._on_recipient:
            targets = [target for target in targets if self._matches(self._on_recipient, subject, target)]
            if not self._matches(self._on_recipient, subject, None):
                unnamed = None
        if self.policy.unless:
            targets = [target for target in targets if not self._is_exempt(target, subject.conversation, now)]
        needs_names = self.by or any(limit.unit == "contacts" for limit in self.limits)
        if has_audience and (unnamed is None or needs_names):
            unenforced.append(self.policy.name)
            return targets, None
        return targets, unnamed

    def _closure(self, action: Action, count: str, targets: list[Target], whole: bool, at: int) -> Demand:
        """Deny and quiet hours count nothing: the call alone says whether they refuse it."""
        rule, prefix = self.policy.rule, keys.ledger(self.policy.name, "nothing", count)
        by: Literal["tag"] | None = (
            None if whole or (isinstance(rule, Deny) and not self._on_recipient) else "tag"
        )
        places = _keys(prefix, by, targets)
        closed = dict.fromkeys(places, NEVER)
        if isinstance(rule, QuietHours):
            zones: dict[str, tuple[ZoneInfo, ...]] = dict.fromkeys(places, (rule.zone,))
            if rule.recipients_zone and by:
                zones |= {prefix + t.tag: found for t in targets if (found := periods.zones_of(t.address))}
            ends = {each: periods.quiet_until(rule, each, at) for each in set(zones.values())}
            closed = {key: ends[each] for key, each in zones.items() if ends[each] > at}
        return Demand(
            self.policy, action, "nothing", count, prefix, by, targets, places, self.defers, None, closed
        )

    def _action(self, subject: Subject) -> Action:
        for override in self.policy.overrides:
            is_personal = any(condition.field in _RECIPIENT_FIELDS for condition in override.match)
            targets: Sequence[Target | None] = subject.targets if is_personal and subject.targets else (None,)
            if all(self._matches(override.match, subject, target) for target in targets):
                return override.on_limit
        return self.policy.on_limit

    def _matches(self, conditions: Iterable[Condition], subject: Subject, target: Target | None) -> bool:
        for condition in conditions:
            if condition.field == "verified":
                value = "true" if target and target.address in self._upstream.verified else "false"
            elif condition.field not in _RECIPIENT_FIELDS:
                value = subject.fields.get(condition.field, "")
            elif target is None:
                value = ""
            elif condition.field == "person":
                aliases = (
                    address for address in condition.values if subject.people.get(address) == target.person
                )
                value = next(aliases, target.address)
            else:
                value = target.address
            if not condition.allows(value):
                return False
        return True

    def _is_exempt(self, target: Target, line: str, now: int) -> bool:
        unless = self.policy.unless
        heard, told = target.contact.heard.get(line, 0), target.contact.told.get(line, 0)
        return unless is not None and (
            0 <= now - heard < unless.replied_within
            or 0 <= now - max(heard, told) < unless.conversation_within
        )

    def streaks_ended_by(self, reply: Subject, counts: Iterable[str]) -> list[str]:
        """A person's streak ends wherever they answer; a line's or an account's only if they answer there."""
        place = {name: reply.fields[name] for name in ("upstream", "account", "line")}
        if not self.by and not all(c.allows(place[c.field]) for c in self._on_call if c.field in place):
            return []
        here = {
            count
            for count in counts
            if all(place.get(k, v) == v for k, v in keys.parse_count_name(count).items())
        }
        return [
            key
            for count in here | {self.count(reply.fields)}
            for limit in self.limits
            for key in _keys(keys.ledger(self.policy.name, limit.unit, count), self.by, reply.targets)
        ]


class Rulebook:
    def __init__(self, upstream: Upstream, shared: Iterable[Policy]) -> None:
        self.rules = [Rule(policy, upstream) for policy in (*upstream.policies, *shared) if policy.enabled]
        self._inbound = [rule for rule in self.rules if rule.inbound]
        self._by_operation: dict[str, list[Rule]] = {}
        self.named_people = {
            address
            for policy in (rule.policy for rule in self.rules)
            for condition in (*policy.match, *(c for override in policy.overrides for c in override.match))
            if condition.field == "person"
            for address in condition.values
        }

    def outbound(self, operation: str) -> list[Rule]:
        if operation not in self._by_operation:
            self._by_operation[operation] = [r for r in self.rules if not r.inbound and r.covers(operation)]
        return self._by_operation[operation]

    def demands(self, subject: Subject, now: int) -> tuple[list[Demand], list[str]]:
        """What the policies ask, and the names of those that apply but cannot be enforced."""
        fields, at = subject.fields, max(now, subject.send_at) if subject.send_at else now
        demands: list[Demand] = []
        unenforced: list[str] = []
        for rule in self._inbound if fields["direction"] == "inbound" else self.outbound(fields["operation"]):
            rule.apply(subject, now, at, demands, unenforced)
        return demands, unenforced


def _keys(prefix: str, by: Literal["person", "tag"] | None, targets: list[Target]) -> list[str]:
    if by == "person":
        if len(targets) == 1:
            return [prefix + targets[0].person]
        return list({prefix + target.person: None for target in targets})
    return [prefix + target.tag for target in targets] if by else [prefix]
