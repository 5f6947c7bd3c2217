"""An upstream's policies, prepared once so that each call costs little."""

from collections.abc import Iterable, Sequence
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

_RECIPIENT_FIELDS = ("recipient", "person", "verified")


class Limit:
    """One ledger's worth of a policy. A follow-up policy with `min_gap` has two."""

    def __init__(
        self, unit: Unit, maximum: int | Multiple, window: int | Calendar, *, unbounded: bool
    ) -> None:
        self.unit = unit
        self.max = maximum
        self.window = window
        self._unbounded = unbounded
        self._period = (0, 0)

    def charge(self, ledgers: list[str], cost: int, maximum: int, now: int, at: int) -> Charge:
        if isinstance(window := self.window, Calendar):
            if not self._period[0] <= now < self._period[1]:
                self._period = periods.period(window, now)
            start, end = self._period if at < self._period[1] else periods.period(window, at)
            span, forget, period_start = end - start, self._period[0] - 1, start
        else:
            span, forget, period_start = window, now - window, None
        # A streak is cleared up to the very moment of a reply, so its stamps must be true.
        sliced = (maximum > EXACT_UP_TO or self._unbounded) and self.unit is not Unit.STREAK
        grain = max(1, span // EXACT_UP_TO) if sliced else 1
        return Charge(ledgers, cost, maximum, at, span, grain, forget, period_start)


class Rule:
    """One policy, as one upstream applies it."""

    def __init__(self, policy: Policy, upstream: Upstream) -> None:
        self.policy = policy
        self._upstream = upstream
        self.inbound = any(c.field == "direction" and not _holds(c, "outbound") for c in policy.match)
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

    def _limits(self, *, paced: bool) -> list[Limit]:
        # Nothing bounds the entries of a ledger that never refuses.
        unbounded = (self.policy.shadow or self.inbound) and not self.by
        match self.policy.rule:
            case Rate(max=maximum, window=window):
                return [Limit(Unit.ATTEMPTS, maximum, window + PACING_MARGIN * paced, unbounded=unbounded)]
            case Quota(max=maximum, window=span, count=count):
                unit = Unit.MESSAGES if self.by and count == "contacts" else Unit(count)
                return [Limit(unit, maximum, span, unbounded=unbounded)]
            case FollowUp(max=maximum, min_gap=gap):
                streak = Limit(Unit.STREAK, maximum, STREAK_LIFETIME, unbounded=False)
                return [streak, Limit(Unit.GAP, 1, gap, unbounded=False)] if gap else [streak]
        return []

    def covers(self, operation: str) -> bool:
        return (
            all(_holds(c, operation) for c in self._on_operation)
            if self._on_operation
            else operation == "send"
        )

    def maximum(self, limit: Limit, subscribers: int | None) -> int | None:
        """None while it depends on a number of subscribers that is not known."""
        if isinstance(limit.max, int):
            return limit.max
        if subscribers is None:
            return None
        return max(0, int(round(limit.max.times * subscribers, 6)) - self._upstream.reserve)

    def count(self, fields: dict[str, str]) -> str:
        return keys.count_name(tuple([(name, fields.get(name, "")) for name in self.per])) if self.per else ""

    def apply(self, subject: Subject, now: int, demands: list[Demand], unenforced: list[str]) -> None:
        policy, fields = self.policy, subject.fields
        for condition in self._on_call:
            if not _holds(condition, fields.get(condition.field, "")):
                return

        targets, has_audience = subject.targets, subject.audience is not None
        covers_unnamed = has_audience or not targets
        if self._on_recipient:
            targets = [target for target in targets if self._matches(self._on_recipient, subject, target)]
            if covers_unnamed and not self._matches(self._on_recipient, subject, None):
                covers_unnamed = False
                if has_audience:
                    unenforced.append(policy.name)
        if policy.unless:
            targets = [target for target in targets if not self._is_exempt(target, subject.conversation, now)]
        if has_audience and covers_unnamed and (self.by or any(x.unit is Unit.CONTACTS for x in self.limits)):
            covers_unnamed = False
            unenforced.append(policy.name)
        if not targets and not covers_unnamed:
            return

        action, count = self._action(subject), self.count(fields)
        at = max(now, subject.send_at or 0)
        if not self.limits:
            demands.append(self._closure(action, count, targets, covers_unnamed, at))
        for limit in self.limits:
            if (maximum := self.maximum(limit, subject.subscribers)) is None:
                unenforced.append(policy.name)
                continue
            unit, by = limit.unit, self.by if targets else None
            prefix = keys.ledger(policy.name, unit, count)
            ledgers, cost = _keys(prefix, by, targets), 1
            if unit is Unit.ATTEMPTS:
                cost = subject.weight
            elif unit is Unit.MESSAGES and not by:
                unnamed = (subject.audience if has_audience else 1) if covers_unnamed else 0
                cost = sum([target.deliveries for target in targets]) + (unnamed or 0)
            charge = limit.charge(ledgers, cost, maximum, now, now if unit is Unit.ATTEMPTS else at)
            demands.append(
                Demand(policy, action, unit, count, prefix, by, targets, ledgers, self.defers, charge)
            )

    def _closure(self, action: Action, count: str, targets: list[Target], whole: bool, at: int) -> Demand:
        """Deny and quiet hours count nothing: the call alone says whether they refuse it."""
        rule, prefix = self.policy.rule, keys.ledger(self.policy.name, Unit.NOTHING, count)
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
            self.policy, action, Unit.NOTHING, count, prefix, by, targets, places, self.defers, None, closed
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
            if not _holds(condition, value):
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
        if not self.by and not all(_holds(c, place[c.field]) for c in self._on_call if c.field in place):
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
        fields = subject.fields
        demands: list[Demand] = []
        unenforced: list[str] = []
        for rule in self._inbound if fields["direction"] == "inbound" else self.outbound(fields["operation"]):
            rule.apply(subject, now, demands, unenforced)
        return demands, unenforced


def _holds(condition: Condition, value: str) -> bool:
    return (value.lower() in condition.values) != condition.negated


def _keys(prefix: str, by: Literal["person", "tag"] | None, targets: list[Target]) -> list[str]:
    if by == "person":
        return list({prefix + target.person: None for target in targets})
    return [prefix + target.tag for target in targets] if by else [prefix]
