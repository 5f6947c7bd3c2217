"""Warnings: what is legal, but is unlikely to do what its author meant."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from gateway.clock import SECOND
from gateway.config.impossible import WITHOUT_ACCOUNTS, why_impossible
from gateway.config.loosening import loosenings
from gateway.config.model import Action, Client, Condition, FailureRate, FollowUp, Policy, condition_on
from gateway.config.nodes import Node
from gateway.config.policies import ADDRESS_FIELDS, Written
from gateway.config.problems import suggest
from gateway.config.quiet import always_quiet
from gateway.config.units import format_duration
from gateway.config.upstreams import Built
from gateway.providers.base import KEPT_OPERATIONS

_SHORT_VERIFY = 30 * SECOND


def lint(upstreams: Sequence[Built], shared: Sequence[Written], clients: Sequence[Client]) -> None:
    for written in shared:
        _lint_policy(written, upstreams, clients)
    for built in upstreams:
        for written in built.policies:
            _lint_policy(written, [built], clients)
            plan = written.original
            if plan and (ways := list(loosenings(plan, written.policy, built.upstream.subscribers))):
                written.node.warn(
                    f"is looser than the plan ({'; '.join(ways)}), so the provider's own limit may be "
                    "exceeded; keep this only if the provider has raised yours"
                )
        policies = [written.policy for written in (*built.policies, *shared)]
        _lint_upstream(built, [policy for policy in policies if policy.enabled and _reaches(policy, built)])
    _lint_accounts(upstreams)


def _lint_accounts(upstreams: Sequence[Built]) -> None:
    first: dict[tuple[str, str], str] = {}  # the first upstream of each API that names no account
    for built in upstreams:
        name, provider = built.upstream.name, built.upstream.provider
        is_unnamed = provider in WITHOUT_ACCOUNTS and not built.upstream.settings.account
        # One Customer.io workspace needs an upstream for each of its APIs, and those should share.
        api = next((each for each in ("track", "cdp") if f"//{each}" in built.upstream.url), "")
        if is_unnamed and (other := first.setdefault((provider, api), name)) != name:
            built.node.warn(
                f"shares its opt-outs with `{other}`, since {provider}'s requests name no account. "
                "Give each an `account`: the same name if they are one account, and different names if not. "
                "Opt-outs that are already stored stay with upstreams that have no `account`, so import them again"
            )


def _lint_upstream(built: Built, policies: list[Policy]) -> None:
    upstream, node = built.upstream, built.node
    if quiet := always_quiet(policies):
        node.warn(f"is always quiet: {' and '.join(quiet)} leave no moment of the week between them")
    if upstream.webhook is None and (names := _names(filter(_needs_replies, policies))):
        node.warn(
            f"has no `webhook`, so no reply is ever seen by {names}; add one, and point the provider at "
            f"/_sendgate/webhooks/{upstream.name}"
        )
    _lint_receipts(
        built, [each for each in policies if isinstance(each.rule, FailureRate) and upstream.runs(each)]
    )
    if upstream.webhook and not (upstream.webhook.secrets or built.adapter.has_unsigned_callbacks):
        node.section("webhook").warn(
            "needs a `secret`: this provider's webhooks are signed, so all would get 401"
        )
    if upstream.settings.generic:
        if "send" not in built.adapter.operations:
            node.section("generic").warn("describes no route with `operation: send`, so no send is counted")
        if upstream.webhook and "webhook" not in upstream.settings.generic:
            node.section("webhook").warn("learns nothing until `generic.webhook` describes the events")
    guards = (each for each in policies if each.multiple)
    if upstream.subscribers is None and (names := _names(guards)):
        node.warn(f"THE VOLUME GUARD IS OFF: {names} cannot be enforced until `subscribers` is set")
    if isinstance(upstream.subscribers, int) and upstream.reserve:
        _lint_reserve(built, policies, upstream.subscribers)
    if upstream.provider == "onesignal" and upstream.subscribers != "auto":
        _lint_own_key(built)
    asking = (each for each in policies if condition_on("verified", each.match) and not each.unless)
    if not upstream.verified and (names := _names(asking)):
        node.warn(f"lists nobody as `verified`, so {names} finds every recipient unverified")
    if (patience := built.adapter.sdk_timeout) and upstream.retry.hold > patience:
        node.section("retry").section("hold").warn(_outlasts_sdk(built, patience))
    _lint_verify(built, node.section("retry"))


def _lint_verify(built: Built, node: Node) -> None:
    retry, provider, messages = built.upstream.retry, built.upstream.provider, built.adapter.message_list
    if retry.unknown != "verify":
        if node.get("verify_for"):
            node.section("verify_for").warn("does nothing without `unknown: verify`")
    elif messages and not messages.proves_absence:
        node.section("unknown").warn(
            f"{provider}'s list can show that a transactional email or SMS was sent, but never that it was not, "
            "so `verify` sends nothing again"
        )
    elif retry.verify_for < _SHORT_VERIFY:
        node.section("verify_for").warn(
            f"is under {format_duration(_SHORT_VERIFY)}: a message that takes longer than this to appear in "
            f"{provider}'s list is sent twice"
        )
    elif retry.attempts == 1:
        node.section("attempts").warn("leaves `verify` no attempt with which to send a missing message again")
    elif retry.verify_for >= retry.give_up_after:
        node.section("verify_for" if node.get("verify_for") else "give_up_after").warn(
            "`verify_for` outlasts `give_up_after`, so a missing message would be too late to send again"
        )


def _lint_receipts(built: Built, failure_rates: list[Policy]) -> None:
    upstream, names = built.upstream, _names(iter(failure_rates))
    if names and upstream.webhook is None:
        built.node.warn(
            f"has no `webhook`, so {names} sees no receipt, and counts only the provider's refusals; add one, "
            f"and point the provider at /_sendgate/webhooks/{upstream.name}"
        )
    elif (
        names
        and upstream.provider == "generic"
        and "message_id" not in upstream.settings.generic.get("webhook", {})
    ):
        built.node.section("webhook").warn(
            f"gives {names} no receipt until `generic.webhook` has a `message_id`"
        )


def _lint_reserve(built: Built, policies: list[Policy], subscribers: int) -> None:
    for policy in policies:
        if policy.multiple and built.upstream.reserve >= (allowance := policy.multiple.of(subscribers)):
            built.node.section("reserve").warn(
                f"leaves nothing of the {allowance:,} that {policy.name} allows, so every send that it "
                "covers is over the limit; lower it, or correct `subscribers`"
            )


def _lint_own_key(built: Built) -> None:
    given = [name for name in ("app_id", "api_key", "organization_key") if getattr(built.upstream, name)]
    missing = [f"`{name}`" for name in ("app_id", "api_key") if name not in given]
    if given and missing:
        built.node.section(given[0]).warn(
            f"needs {' and '.join(missing)} too; until then reconciliation is off, and segments are not counted"
        )


def _lint_policy(written: Written, upstreams: Sequence[Built], clients: Sequence[Client]) -> None:
    policy, node = written.policy, written.node
    if not policy.enabled:
        return
    reached = [built for built in upstreams if _reaches(policy, built)]
    _lint_match(policy.match, node.section("match"), reached or upstreams, upstreams, clients)
    _lint_action(policy.on_limit, policy.match, node, reached)
    for override, place in zip(policy.overrides, node.section("overrides").each(), strict=True):
        _lint_match(override.match, place.section("match"), reached or upstreams, upstreams, clients)
        _lint_action(override.on_limit, (*override.match, *policy.match), place, reached)
        for condition in override.match:
            if (outer := condition_on(condition.field, policy.match)) and _excludes(outer, condition):
                place.warn(f"can never hold: the policy's own `match` rules out this `{condition.field}`")
    if policy.counts_money and (free := [b.upstream.name for b in reached if not b.upstream.prices]):
        node.warn(
            f"is not enforced on {', '.join(free)}, which has no `prices`; add them, or leave it out of `match`"
        )
    if isinstance(policy.rule, FollowUp) and not policy.per:
        node.warn("has no `per`, so everyone shares one streak; add `per: recipient` or `per: line`")
    operation = condition_on("operation", policy.match)
    has_outcomes = not policy.inbound and (not operation or any(map(operation.allows, KEPT_OPERATIONS)))
    if isinstance(policy.rule, FailureRate) and not has_outcomes:
        node.section("match").warn("can never close: only outbound sends and events have outcomes")
    actions = (policy.on_limit, *(override.on_limit for override in policy.overrides))
    if policy.cancel_on_reply and all(action.kind != "defer" for action in actions):
        node.section("cancel_on_reply").warn("has nothing to cancel without `on_limit: {defer: ...}`")


def _lint_match(
    match: tuple[Condition, ...],
    node: Node,
    reached: Sequence[Built],
    upstreams: Sequence[Built],
    clients: Sequence[Client],
) -> None:
    for condition, (_, place) in zip(match, node.items(), strict=True):
        effect = "excludes nothing" if condition.negated else "can never hold"
        possible = _possible_values(
            condition.field, upstreams if condition.field == "upstream" else reached, clients
        )
        if not condition.values and not condition.negated:
            place.warn("an empty list can never hold")
        elif possible is not None:
            for value in sorted(condition.values.difference(possible)):
                place.warn(f"`{value}` {effect}; {suggest(value, possible)}")
            if condition.negated and condition.values.issuperset(possible):
                place.warn("can never hold: it excludes every possible value")
        elif reasons := _impossible_values(condition, reached):
            for reason, values in reasons.items():
                place.warn(f"{' or '.join(f'`{value}`' for value in values)} {effect}: {reason}")
        elif condition.field not in ADDRESS_FIELDS and isinstance(place.value, str) and "," in place.value:
            place.warn("is one value with a comma in it; write several as a list: [first, second]")


def _impossible_values(condition: Condition, reached: Sequence[Built]) -> dict[str, list[str]]:
    """By the reason for it."""
    found = defaultdict(list)
    for value in sorted(condition.values):
        if reason := why_impossible(condition.field, value, reached):
            found[reason].append(value)
    return found


def _possible_values(
    field: str, upstreams: Sequence[Built], clients: Sequence[Client] = ()
) -> Collection[str] | None:
    """None where a field can hold anything."""
    adapters = [built.adapter for built in upstreams]
    match field:
        case "upstream":
            return {built.upstream.name.lower() for built in upstreams}
        case "client" if clients:
            names = [built.upstream.name for built in upstreams]
            return {client.name.lower() for client in clients if any(map(client.reaches, names))}
        case "operation":
            return {"other"}.union(*(adapter.operations for adapter in adapters))
        case "channel" if all(adapter.channels for adapter in adapters):
            return {channel.lower() for adapter in adapters for channel in adapter.channels}
        case "direction":
            return {"inbound", "outbound"}
        case "verified":
            return {"true", "false"}
    return None


def _lint_action(action: Action, match: tuple[Condition, ...], node: Node, reached: Sequence[Built]) -> None:
    place = node.section("on_limit")
    operation = condition_on("operation", match)
    if action.kind in ("defer", "drop") and operation:
        possible = _possible_values("operation", reached) or ()
        if others := sorted(
            each for each in possible if operation.allows(each) and each not in KEPT_OPERATIONS
        ):
            place.warn(f"`{action.kind}` keeps only sends and events; for {', '.join(others)} it rejects")
    for built in reached:
        if action.kind == "wait" and (patience := built.adapter.sdk_timeout) and action.within > patience:
            place.warn(f"{_outlasts_sdk(built, patience)}, or use `defer`")


def _outlasts_sdk(built: Built, patience: int) -> str:
    return (
        f"is longer than the {format_duration(patience)} after which {built.upstream.provider}'s SDK "
        "gives up on a call; shorten it"
    )


def _needs_replies(policy: Policy) -> bool:
    return any((policy.unless, policy.cancel_on_reply, isinstance(policy.rule, FollowUp), policy.inbound))


def _reaches(policy: Policy, built: Built) -> bool:
    condition = condition_on("upstream", policy.match)
    return condition is None or condition.allows(built.upstream.name)


def _excludes(outer: Condition, inner: Condition) -> bool:
    listed = inner if outer.negated else outer
    return not listed.negated and not any(outer.allows(v) and inner.allows(v) for v in listed.values)


def _names(policies: Iterator[Policy]) -> str:
    return ", ".join(policy.name for policy in policies)
