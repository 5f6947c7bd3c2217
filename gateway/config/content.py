"""Policies on the field `content` that cannot work."""

from collections.abc import Iterable, Sequence

from gateway.config.model import FailureRate, FollowUp, condition_on
from gateway.config.policies import Written
from gateway.config.upstreams import Built


def check_content(policies: Iterable[Written], upstreams: Sequence[Built]) -> None:
    for written in policies:
        policy, node = written.policy, written.node
        if "content" not in policy.fields:
            continue
        if "content" in policy.per and isinstance(policy.rule, FollowUp):
            node.section("per").error("a reply does not say which text it answers; use a `quota` per content")
        if "content" in policy.per and policy.ramp:
            node.section("per").error("a `max` that grows would remember every text; give a fixed `max`")
        if (
            "content" in policy.per
            and isinstance(policy.rule, FailureRate)
            and {"recipient", "person"} & {*policy.per}
        ):
            node.section("per").error(
                "one text to one person has too few outcomes for a rate; keep one of the two"
            )
        matches = (policy.match, *(override.match for override in policy.overrides))
        conditions = [condition_on("content", match) for match in matches]
        if any(value and not value.startswith("#") for each in conditions if each for value in each.values):
            node.warn(
                'compares `content` with a text, but it is a hash; copy one from the console, in quotes: "#3f9a…"'
            )
        named = condition_on("upstream", policy.match)
        for built in upstreams:
            name = built.upstream.name
            is_reached = policy.name.rpartition("/")[0] in ("", name) and (not named or named.allows(name))
            if is_reached and policy.enabled and not built.adapter.reads_content:
                node.warn(f"is not enforced on `{name}` until its routes say where their `content` is")
