"""An upstream's policies, prepared once so that each call costs little."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from operator import attrgetter

from msgspec.structs import replace

from gateway import keys
from gateway.addresses import country_of
from gateway.config.model import (
    Action,
    Condition,
    Deny,
    FailureRate,
    FollowUp,
    Policy,
    QuietHours,
    Ramp,
    UpstreamConfig,
    condition_on,
)
from gateway.ledger import Charge, Fit
from gateway.policy import kinds, quiet
from gateway.policy.checks import By, Check
from gateway.policy.kinds import Limit
from gateway.policy.prices import price
from gateway.policy.subject import Subject, Target

_COUNTS_REMEMBERED = 1024
_RECIPIENT_FIELDS = ("recipient", "person", "verified")
_UNMEASURED = Fit({})
_deliveries = attrgetter("deliveries")


class Rule:
    """One policy, as one upstream applies it."""

    # A condition on one of these holds for each recipient apart.
    _recipient_fields: tuple[str, ...] = _RECIPIENT_FIELDS

    def __init__(self, policy: Policy, upstream: UpstreamConfig, redefined: Collection[str]) -> None:
        self.policy = policy
        self._upstream = upstream
        self.inbound = policy.inbound
        self.by: By = "tag" if "recipient" in policy.per else "person" if "person" in policy.per else None
        self.per = sorted(set(policy.per) - set(_RECIPIENT_FIELDS))
        self.per_content = "content" in self.per and "content" not in redefined
        self._on_operation = [c for c in policy.match if c.field == "operation"]
        self._on_recipient = [c for c in policy.match if c.field in self._recipient_fields]
        self._on_call = [c for c in policy.match if c.field not in (*self._recipient_fields, "operation")]
        actions = {policy.on_limit.kind, *(override.on_limit.kind for override in policy.overrides)}
        self.defers = "defer" in actions and not policy.shadow
        self.counts_streak = isinstance(policy.rule, FollowUp)
        self.counts_failures = isinstance(policy.rule, FailureRate)
        self.limits = kinds.limits(
            policy, is_personal=bool(self.by), is_paced=bool(actions & {"wait", "defer"})
        )
        self._picks_recipients = bool(self._on_recipient or policy.unless)
        self._counts_of = lru_cache(_COUNTS_REMEMBERED)(self._work_out_counts)

    def covers(self, operation: str) -> bool:
        return (
            all(c.allows(operation) for c in self._on_operation)
            if self._on_operation
            else operation == "send"
        )

    def maximum(self, limit: Limit, subscribers: int | None) -> int | None:
        """None while it depends on a number of subscribers that is not known, or on prices that are not given."""
        if limit.unit == "cost" and not self._upstream.prices:
            return None
        if isinstance(limit.max, int):
            return limit.max
        if isinstance(limit.max, Ramp):  # `journal/ramps.py` knows how far it has grown
            return limit.max.start
        if subscribers is None:
            return None
        return max(0, limit.max.of(subscribers) - self._upstream.reserve)

    def count(self, fields: dict[str, str]) -> str:
        return self._counts_of(None, self._per_values(fields))[0]

    def _per_values(self, fields: dict[str, str]) -> tuple[str | None, ...]:
        return tuple(map(fields.get, self.per))

    def _work_out_counts(
        self, subscribers: int | None, values: tuple[str | None, ...]
    ) -> tuple[str, list[tuple[Limit, int | None, str]]]:
        """The name of the count for these `per` values; and each limit, with its maximum and its ledgers' prefix."""
        name = keys.count_name((field, value or "") for field, value in zip(self.per, values, strict=True))
        return name, [
            (limit, self.maximum(limit, subscribers), keys.ledger(self.policy.name, limit.unit, name))
            for limit in self.limits
        ]

    def apply(self, subject: Subject, now: int, at: int, checks: list[Check], unenforced: list[str]) -> None:
        """`at` is when the call's messages will be delivered."""
        policy, targets, unnamed = self.policy, subject.targets, None
        for condition in self._on_call:
            if not condition.allows(subject.value(condition.field)):
                return
        if self._picks_recipients or subject.audience is not None or not targets:
            targets, unnamed = self._reach(subject, now, unenforced)
            if not targets and unnamed is None:
                return
        if self.per_content and not subject.fields.get("content"):  # nothing says that two of these are alike
            unenforced.append(policy.name)
            return

        action = self._action(subject) if policy.overrides else policy.on_limit
        count, limits = self._counts_of(
            subject.subscribers, self._per_values(subject.fields) if self.per else ()
        )
        if not limits:
            ahead = subject.clock_ahead if at == now else 0  # a schedule is by the provider's clock
            checks.append(self._without_counting(action, count, targets, unnamed is not None, at, ahead))
        by = self.by if targets else None
        for limit, maximum, prefix in limits:
            if maximum is None:
                unenforced.append(policy.name)
                continue
            ledgers, unit = _keys(prefix, by, targets) if by else [prefix], limit.unit
            if unit in ("segments", "cost") or (subject.repeats and by and unit in ("messages", "streak")):
                costs = self._costs(subject, unit, prefix, by, targets, unnamed or 0)
            elif unit == "messages" and not by:
                costs = {sum(map(_deliveries, targets), unnamed or 0): ledgers}
            else:
                costs = {subject.weight if unit == "attempts" else 1: ledgers}
            for cost in costs:
                charge = limit.charge(costs[cost], cost, maximum, now, now if unit == "attempts" else at)
                checks.append(
                    Check(
                        policy, action, unit, count, prefix, by, targets, self.defers,
                        charge, charge, _UNMEASURED, self.per_content,
                    )
                )  # fmt: skip

    def _costs(
        self, subject: Subject, unit: str, prefix: str, by: By, targets: list[Target], unnamed: int
    ) -> dict[int, list[str]]:
        """The ledgers, by what the call takes from each."""
        totals: Counter[str] = Counter()
        parts = [(prefix + getattr(t, by) if by else prefix, t.address, t.deliveries) for t in targets]
        for key, address, deliveries in [*parts, (prefix, None, unnamed)] if unnamed or not parts else parts:
            if unit in ("messages", "streak"):  # a person's several devices or addresses get one message
                totals[key] = max(totals[key], subject.repeats.get(address or "", 1))
                continue
            each = price(self._upstream.prices, address, subject.fields["channel"]) if unit == "cost" else 1
            totals[key] += each * deliveries * subject.segments
        costs = defaultdict(list)
        for key, cost in totals.items():
            costs[cost].append(key)
        return costs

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
        if has_audience and (unnamed is None or self._needs_names()):
            unenforced.append(self.policy.name)
            return targets, None
        return targets, unnamed

    def _needs_names(self) -> bool:
        return bool(self.by) or any(limit.unit == "contacts" for limit in self.limits)

    def _without_counting(
        self, action: Action, count: str, targets: list[Target], whole: bool, at: int, ahead: int
    ) -> Check:
        policy, prefix = self.policy, keys.ledger(self.policy.name, "nothing", count)
        by: By = None if whole or (isinstance(policy.rule, Deny) and not self._on_recipient) else "tag"
        addresses = {prefix + target.tag: target.address for target in targets} if by else {prefix: ""}
        if self.counts_failures:  # the store will say which of its counts are closed
            by = self.by if targets else None
            addresses = dict.fromkeys(_keys(prefix, by, targets), "")
        free, fit = (
            Charge(list(addresses), 0, 0, at, 1, 1, 0),
            Fit(kinds.closed(policy, addresses, at, ahead)),
        )
        return Check(
            policy,
            action,
            "nothing",
            count,
            prefix,
            by,
            targets,
            self.defers,
            free,
            free,
            fit,
            self.per_content,
        )

    def _action(self, subject: Subject) -> Action:
        for override in self.policy.overrides:
            is_personal = any(condition.field in self._recipient_fields for condition in override.match)
            targets: Sequence[Target | None] = subject.targets if is_personal and subject.targets else (None,)
            if all(self._matches(override.match, subject, target) for target in targets):
                return override.on_limit
        return self.policy.on_limit

    def _matches(self, conditions: Iterable[Condition], subject: Subject, target: Target | None) -> bool:
        for condition in conditions:
            if condition.field == "verified":
                value = "true" if target and target.address in self._upstream.verified else "false"
            elif condition.field not in self._recipient_fields:
                value = subject.value(condition.field)
            elif condition.field == "country":
                if not (value := country_of(target.address) if target else ""):
                    return False  # negated or not, it is about phone numbers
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
        if "country" in self._recipient_fields:
            place["country"] = country_of(reply.targets[0].address)
        if not self.by and not all(c.allows(reply.value(c.field)) for c in self._on_call if c.field in place):
            return []
        here = {
            count
            for count in counts
            if all(place.get(k, v) == v for k, v in keys.parse_count_name(count).items())
        }
        return [
            key
            # A send whose line was never known counts under none.
            for count in here | {self.count(reply.fields), self.count(reply.fields | {"line": ""})}
            for limit in self.limits
            for key in _keys(keys.ledger(self.policy.name, limit.unit, count), self.by, reply.targets)
        ]


class CountryRule(Rule):
    """A policy that names `country`, and so may make several checks of one send to many."""

    _recipient_fields = (*_RECIPIENT_FIELDS, "country")

    def apply(self, subject: Subject, now: int, at: int, checks: list[Check], unenforced: list[str]) -> None:
        first, missed = len(checks), list[str]()
        for part in self._parts(subject):
            super().apply(part, now, at, checks, missed)
        unenforced += missed[:1]
        is_matched = condition_on("country", self.policy.match) is not None
        for check in checks[first:]:
            check.spares_others = is_matched or "country" in self.per

    def _needs_names(self) -> bool:
        return "country" in self.per or super()._needs_names()

    def _parts(self, subject: Subject) -> list[Subject]:
        """No two parts may share a ledger, since each is measured as if it were alone."""
        is_counted_apart = "country" in self.per
        may_act_apart = self.policy.overrides and (self.by or not self.limits) and subject.audience is None
        if not (subject.targets and (is_counted_apart or may_act_apart)):
            return [subject]
        parts: dict[str, list[Target]] = {}
        of_person: dict[str, str] = {}
        for target in subject.targets:
            country = country_of(target.address)
            if self.by == "person" and not is_counted_apart:
                country = of_person.setdefault(target.person, country)
            parts.setdefault(country, []).append(target)
        return [
            replace(subject, fields=subject.fields | {"country": country}, targets=targets)
            for country, targets in parts.items()
        ]


class Rulebook:
    def __init__(
        self, upstream: UpstreamConfig, shared: Iterable[Policy], redefined: Collection[str]
    ) -> None:
        """`redefined` are the names that the file gives to fields of its own."""
        self.rules = [
            (CountryRule if "country" in policy.fields.difference(redefined) else Rule)(
                policy, upstream, redefined
            )
            for policy in (*upstream.policies, *shared)
            if upstream.runs(policy)
        ]
        self.failure_rates = {
            each.policy.name: rule for each in self.rules if isinstance(rule := each.policy.rule, FailureRate)
        }
        self._inbound = [rule for rule in self.rules if rule.inbound]
        self._by_operation: dict[str, list[Rule]] = {}
        self.policies = policies = [rule.policy for rule in self.rules]
        conditions = [
            c for p in policies for match in (p.match, *(o.match for o in p.overrides)) for c in match
        ]
        self.fields = frozenset[str]().union(*(policy.fields for policy in policies))
        self._has_several_quiet = sum(isinstance(policy.rule, QuietHours) for policy in policies) > 1
        self.has_ramps = any(policy.ramp for policy in policies)
        self.about_lines = {
            p.name
            for p in policies
            if p.unless
            or "line" in p.per
            or any(condition_on("line", m) for m in (p.match, *(o.match for o in p.overrides)))
        }
        self.named_people = {address for c in conditions if c.field == "person" for address in c.values}

    def outbound(self, operation: str) -> list[Rule]:
        if operation not in self._by_operation:
            self._by_operation[operation] = [r for r in self.rules if not r.inbound and r.covers(operation)]
        return self._by_operation[operation]

    def checks(self, subject: Subject, now: int) -> tuple[list[Check], list[str]]:
        """What the policies ask, and the names of those that apply but cannot be enforced."""
        fields, at = subject.fields, max(now, subject.send_at) if subject.send_at else now
        checks: list[Check] = []
        unenforced: list[str] = []
        for rule in self._inbound if fields["direction"] == "inbound" else self.outbound(fields["operation"]):
            rule.apply(subject, now, at, checks, unenforced)
        if self._has_several_quiet:
            quiet.join(checks, subject.clock_ahead if at == now else 0)
        return checks, unenforced


def _keys(prefix: str, by: By, targets: list[Target]) -> list[str]:
    if by == "person":
        if len(targets) == 1:
            return [prefix + targets[0].person]
        return list({prefix + target.person: None for target in targets})
    return [prefix + target.tag for target in targets] if by else [prefix]
