"""From a policy's settings to a `Policy`, and an upstream's changes laid over its plan's."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date, time
from typing import Any, get_args

from gateway.addresses import normalise
from gateway.config.days import EVERY_DAY
from gateway.config.formats import TRUTHS, integer, money
from gateway.config.model import (
    Action,
    Calendar,
    Condition,
    Deny,
    FailureRate,
    FollowUp,
    Maximum,
    Multiple,
    Override,
    Policy,
    QuietHours,
    Quota,
    Ramp,
    Rate,
    Rule,
    Unless,
)
from gateway.config.nodes import Node
from gateway.config.problems import suggest

KINDS = tuple(rule.kind for rule in get_args(Rule))
RESERVED_NAMES = ("opt-out", "paused", "breaker", "provider-backoff")
ADDRESS_FIELDS = frozenset({"recipient", "person", "line"})
# Worked out only for a file that uses them, and does not declare a field of that name.
OPTIONAL_FIELDS = frozenset({"client", "content", "country"})
DECLARABLE_FIELDS = frozenset({"class", "campaign"}) | OPTIONAL_FIELDS
FIELDS = (
    frozenset({"upstream", "operation", "direction", "channel", "account", "verified"})
    | ADDRESS_FIELDS
    | DECLARABLE_FIELDS
)

_DAYS_IN_A_YEAR = 366
_DISPLACES = {"window": "calendar", "calendar": "window"}


@dataclass(frozen=True, slots=True)
class Written:
    """A policy with its place in the file, for warnings."""

    policy: Policy
    node: Node
    original: Policy | None = None  # the plan's, where this one overrides it


def overlay(base: Node, changes: Node, key: str = "") -> Node:
    """Mappings merge key by key, except `on_limit` and a field's condition, which are replaced whole."""
    if key == "on_limit" or not (isinstance(base.value, dict) and isinstance(changes.value, dict)):
        return changes
    if key == "match":
        kept = {
            name: child
            for name, child in base.value.items()
            if name.lower() not in map(str.lower, changes.value)
        }
        return replace(changes, value=kept | changes.value)
    if key == "max" and ("times" in base) != ("times" in changes or "of" in changes):
        return changes
    merged = {name: child for name, child in base.value.items() if _DISPLACES.get(name, "") not in changes}
    for name, child in changes.value.items():
        merged[name] = overlay(merged[name], child, name) if name in merged else child
    return replace(changes, value=merged, incomplete=base.incomplete or changes.incomplete)


def is_partial(policy: Node) -> bool:
    """Whether it lacks what only an override may leave out."""
    for kind in ("rate", "quota"):
        if (rule := policy.get(kind)) and not rule.incomplete:
            return not ("max" in rule and ("window" in rule or "calendar" in rule))
    return not any(kind in policy for kind in KINDS)


def displaces(own: Node, planned: Policy) -> bool:
    """Plans gained their `failure_rate` when files may already have used its name for a policy of another kind."""
    return isinstance(planned.rule, FailureRate) and any(
        kind in own for kind in KINDS if kind != FailureRate.kind
    )


def address(node: Node, region: str) -> str:
    text: str = node.meaning
    if re.fullmatch(r"[0-9.,]+E\+?[0-9]+", text, re.IGNORECASE):
        node.error("a spreadsheet has rounded this phone number; write all of its digits")
    elif not text or re.search("[,;]", text):
        node.error("expected one address; write several as a list: [first, second]")
    return normalise(text, region)


@dataclass(frozen=True, slots=True)
class PolicyBuilder:
    fields: Collection[str] | None  # None where another error leaves them unknown
    region: str

    def build(self, name: str, node: Node, *, from_plan: bool = False) -> Policy | None:
        if name.rpartition("/")[2].lower() in RESERVED_NAMES:
            node.error("the gateway reports its own refusals under this name; choose another")
        rule = _rule(node)
        unless = Unless(**node.section("unless").pick("conversation_within", "replied_within"))
        settings: dict[str, Any] = {
            "match": self._match(node.section("match")),
            "per": tuple(
                dict.fromkeys(self._field(each.meaning, each) for each in node.section("per").each())
            ),
            "unless": None if unless == Unless() else unless,
            "on_limit": _action(node),
            "overrides": tuple(
                Override(self._match(each.section("match")), _action(each))
                for each in node.section("overrides").each()
            ),
            **node.pick("partial", "cancel_on_reply", "shadow", "enabled", "description"),
        }
        return Policy(name, rule, from_plan=from_plan, **settings) if rule else None

    def _field(self, name: str, node: Node) -> str:
        if self.fields is not None and name.lower() not in self.fields:
            hint = "write several as a list: [line, recipient]" if "," in name else suggest(name, self.fields)
            node.error(f"unknown field (declare your own under an upstream's `fields`); {hint}")
        return name.lower()

    def _match(self, match: Node) -> tuple[Condition, ...]:
        conditions: dict[str, Condition] = {}
        for name, node in match.items():
            field = self._field(name, node)
            if field in conditions:
                node.error("is repeated; list its values under one key")
            values = node.section("not") if "not" in node else node
            spelt = frozenset(self._value(field, each) for each in values.each())
            conditions[field] = Condition(field, spelt, negated="not" in node)
        return tuple(conditions.values())

    def _value(self, field: str, node: Node) -> str:
        if field in ADDRESS_FIELDS:
            return address(node, self.region)
        value: str = node.meaning.lower().replace("\u00a0", " ")  # as pasted from a web page
        return str(TRUTHS.get(value, value)).lower() if field == "verified" else value


def _action(parent: Node) -> Action:
    node = parent.section("on_limit")
    if not isinstance(node.value, dict):
        return Action(node.meaning)
    if "wait" in node:
        return Action("wait", node.meaning_of("wait", 0))
    return Action("defer", node.meaning_of("defer", 0)) if "defer" in node else Action()


def _rule(policy: Node) -> Rule | None:
    kinds = [kind for kind in KINDS if kind in policy]
    if not kinds:
        policy.missing(f"needs one of {', '.join(KINDS)}")
        return None
    if len(kinds) > 1:
        policy.error(f"has both `{kinds[0]}` and `{kinds[1]}`; make each a policy with a name of its own")
        return None
    node = policy.get(kinds[0])
    if node is None:
        return None
    match kinds[0]:
        case "rate" if _has(node, "max", "window"):
            return Rate(_maximum(node), **node.pick("window"))
        case "quota":
            return _quota(node)
        case "follow_up" if _has(node, "max"):
            return FollowUp(_maximum(node), **node.pick("min_gap"))
        case "failure_rate" if _has(node, "max", "of_last", "pause"):
            return FailureRate(**node.pick("max", "of_last", "pause"))
        case "quiet_hours":
            return _quiet_hours(node)
        case "deny" if node.meaning.lower() in TRUTHS:
            node.error("takes the reason that callers are given; to switch it off, write `enabled: false`")
        case "deny":
            return Deny(node.meaning)
    return None


def _has(node: Node, *keys: str) -> bool:
    """The schema cannot require these, because an override of a plan's policy may leave them out."""
    if absent := [f"`{key}`" for key in keys if key not in node]:
        node.missing(f"needs {' and '.join(absent)}")
    return all(map(node.get, keys))


def _maximum(rule: Node, *, is_money: bool = False) -> Maximum:
    node = rule.section("max")
    if not isinstance(node.value, dict):
        return _amount(node, is_money)
    if node.value.keys().isdisjoint(("from", "to", "over")):
        if is_money:
            node.error("a cost cannot be a multiple of subscribers; give an amount")
        return Multiple(**node.pick("times")) if _has(node, "times", "of") else 0
    if "times" in node or "of" in node:
        node.error("is either {times, of} or {from, to, over}; keep one")
    if not _has(node, "from", "to", "over"):
        return 0
    start, end = (_amount(node.section(key), is_money) for key in ("from", "to"))
    if not 0 < start < end and node.is_sound():
        node.error("`from` must be more than 0, and less than `to`")
    return Ramp(start, end, node.meaning_of("over"))


def _amount(node: Node, is_money: bool) -> int:
    try:
        if (amount := (money if is_money else integer)(node.meaning)) < 0:
            raise ValueError("must be at least 0")
    except ValueError as error:
        node.reject(f"{node.shown} {error}")
        return 0
    return amount


def _quota(node: Node) -> Quota | None:
    has_maximum = _has(node, "max")
    maximum = _maximum(node, is_money=node.meaning_of("count") == "cost") if has_maximum else 0
    window: int | Calendar | None = node.meaning_of("window")
    if "window" in node and "calendar" in node:
        node.error("has both `window` and `calendar`; keep one")
    elif "window" not in node and "calendar" not in node:
        node.missing("needs a rolling `window`, such as 24h, or a `calendar`, such as {every: day}")
    elif (calendar := node.get("calendar")) and _has(calendar, "every"):
        window = Calendar(**calendar.pick("every", "at", "zone"))
    return Quota(maximum, window, **node.pick("count")) if has_maximum and window else None


def _quiet_hours(node: Node) -> QuietHours | None:
    has_days = "days" in node or "dates" in node
    if not (has_days or "from" in node or "to" in node):
        node.missing("needs `from` and `to`, or `days` or `dates`")
        return None
    if ("from" in node or "to" in node) and not _has(node, "from", "to"):
        return None
    given = node.pick("from", "to", "zone", "fallback_zone")
    dates = [each.meaning for each in node.section("dates").each()]
    hours = QuietHours(
        given.get("from", time()),
        given.get("to", time()),
        days=frozenset(day for each in node.section("days").each() for day in each.meaning),
        yearly=frozenset(each for each in dates if isinstance(each, tuple)),
        once=frozenset(each for each in dates if isinstance(each, date)),
    )
    if hours.start == hours.end:
        if not has_days:
            node.error("`from` and `to` are the same time; to stop all sends, use `deny`")
        elif hours.days == EVERY_DAY or len(hours.yearly) == _DAYS_IN_A_YEAR:
            node.error("is quiet all day on every day; to stop all sends, use `deny`")
        elif hours.start != time():
            node.error("`from` and `to` are the same time; for the whole day, leave both out")
    if given.get("zone") == "recipient":
        return replace(hours, zone=given.get("fallback_zone", hours.zone), recipients_zone=True)
    if "fallback_zone" in given:
        node.section("fallback_zone").warn("has no effect without `zone: recipient`")
    return replace(hours, zone=given.get("zone", hours.zone))
