"""From an upstream's settings and its plan to an `UpstreamConfig`."""

import re
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from gateway.config import descriptions
from gateway.config.files import Files
from gateway.config.formats import country
from gateway.config.model import Backoff, Breaker, Idempotency, Retry, UpstreamConfig, Webhook
from gateway.config.nodes import Node
from gateway.config.plans import shipped_plans
from gateway.config.policies import (
    DECLARABLE_FIELDS,
    FIELDS,
    PolicyBuilder,
    Written,
    address,
    displaces,
    is_partial,
    overlay,
)
from gateway.config.problems import suggest
from gateway.providers import DESCRIBED, adapter_for
from gateway.providers.base import Adapter, Settings
from gateway.providers.credentials import Credentials
from gateway.providers.keywords import Keywords

_AS_GIVEN = (
    "listen",
    "timeout",
    "connections",
    "unknown_routes",
    "subscribers",
    "subscriptions_per_user",
    "reserve",
    "app_id",
    "api_key",
    "organization_key",
)


@dataclass(frozen=True, slots=True)
class Built:
    """An upstream, with what is needed to judge the policies that span several."""

    upstream: UpstreamConfig
    node: Node
    adapter: Adapter
    fields: frozenset[str]
    policies: tuple[Written, ...]


def build_upstream(name: str, node: Node, region: str, files: Files) -> Built | None:
    """None if its provider is not known. The rest of it is checked all the same."""
    provider = node.meaning_of("provider", "")
    shipped = descriptions.shipped(provider) if provider in DESCRIBED else {}
    described = _description(name, provider, shipped.get("generic"), node)
    opt_outs = node.section("opt_outs")
    settings = Settings(
        region,
        generic=described,
        url_path=urlsplit(node.meaning_of("url", "")).path,
        keywords=Keywords(*(frozenset(_texts(opt_outs, key)) for key in ("stop_words", "start_words"))),
        user_tags=_texts(node, "user_tags"),
        **node.pick("account"),
    )
    adapter = _adapter(provider, settings, node) if provider else None
    declared = _declared_fields(node.section("fields"))
    fields = FIELDS.union(declared, adapter.own_fields if adapter else ())
    builder = PolicyBuilder(fields if adapter else None, region)
    plan, planned = _plan(provider, node, files)
    policies = _policies(name, node.section("policies"), planned, builder)
    upstream = UpstreamConfig(
        name=name,
        provider=provider,
        url=node.meaning_of("url", shipped.get("url", adapter.default_url if adapter else "")),
        prefix=node.meaning_of("prefix", f"/{name}"),
        settings=settings,
        hosts=tuple(dict.fromkeys(_texts(node, "hosts"))),
        credentials=_credentials(node.section("credentials")),
        plan=plan,
        ca=files.existing(ca) if (ca := node.get("ca")) else None,
        retry=_retry(node.section("retry")),
        breaker=Breaker(**node.section("breaker").pick("failures", "cooldown")),
        idempotency=Idempotency(**node.section("idempotency").pick("keep", "dedupe_window")),
        fields=declared,
        policies=tuple(written.policy for written in policies),
        webhook=_webhook(webhook) if (webhook := node.get("webhook")) else None,
        confirms_opt_outs=opt_outs.meaning_of("confirmation", False),
        prices=_prices(node.section("prices")),
        pool=tuple(dict.fromkeys(address(each, region) for each in node.section("pool").each())),
        verified=frozenset(address(each, region) for each in node.section("verified").each()),
        **node.pick(*_AS_GIVEN),
    )
    if adapter is None:
        return None
    if upstream.retry.unknown == "verify" and adapter.message_list is None:
        node.section("retry").section("unknown").error(
            f"`verify` needs a list of sent messages to search, and the gateway knows none for {upstream.provider}; "
            "use `keep`. A send with an idempotency key at the provider is repeated safely anyway"
        )
    _check_against_provider(upstream, node, adapter)
    return Built(upstream, node, adapter, fields, policies)


def _description(
    name: str, provider: str, shipped: descriptions.Description | None, node: Node
) -> descriptions.Description:
    own = node.section("generic")
    if shipped:
        return descriptions.overlaid({"name": provider, **shipped}, own.parsed() if own.is_sound() else {})
    return {"name": name, **own.parsed()} if provider == "generic" else {}


def _texts(node: Node, key: str) -> tuple[str, ...]:
    return tuple(each.meaning for each in node.section(key).each())


def _adapter(provider: str, settings: Settings, node: Node) -> Adapter | None:
    generic = node.section("generic")
    if not settings.generic and "generic" in node:
        generic.error(
            f"describes an API for `provider: generic` only, and {provider} has an adapter; remove it"
        )
    if settings.generic and "generic" in node and not node.value["generic"].is_sound():
        return None
    for _, route in generic.section("routes").items():
        for each in (route, *route.section("cases").each()):
            _check_field_names(each.section("fields"))
    try:
        return adapter_for(provider)(settings)
    except ValueError as error:
        generic.error(str(error))
        return None


def _check_against_provider(upstream: UpstreamConfig, node: Node, adapter: Adapter) -> None:
    if not upstream.url and "url" not in node:
        node.missing(f"needs a `url`, since `provider: {upstream.provider}` has none of its own")
    if upstream.pool and not adapter.has_lines:
        node.section("pool").error(f"{upstream.provider} has no lines to choose from; remove it")
    if upstream.subscribers == "auto":
        if upstream.provider != "onesignal":
            node.section("subscribers").error("only OneSignal can be asked for its count; give a number")
        elif not (upstream.api_key and upstream.app_id) and not _was_reported(node, "api_key", "app_id"):
            node.section("subscribers").error("`auto` needs `api_key` and `app_id`, to ask OneSignal")


def _was_reported(node: Node, *keys: str) -> bool:
    """Whether one of `keys` has an error already, or may be there under a misspelt name."""
    return node.incomplete or any(key in node and not node.get(key) for key in keys)


def _check_field_names(fields: Node) -> None:
    seen = set()
    for name, node in fields.value.items():
        if name.lower() in FIELDS - DECLARABLE_FIELDS:
            node.error("the gateway works this field out itself; choose another name")
        elif name.lower() in seen:
            node.error("is repeated; keep one")
        seen.add(name.lower())


def _declared_fields(fields: Node) -> dict[str, str]:
    _check_field_names(fields)
    declared: dict[str, str] = {}
    for name, node in fields.value.items():
        start = re.match(r"(\w+)($|[.\[])", node.meaning or "")
        if start and start[1] not in ("body", "headers", "query"):
            node.error(f"{node.shown} would never find anything; start it with body., headers. or query.")
        declared[name.lower()] = node.meaning
    return declared


def _plan(provider: str, upstream: Node, files: Files) -> tuple[str, Node | None]:
    """The plan's name and its policies, which are None if they could not be read."""
    node = upstream.get("plan")
    if node is None:
        return "", None if _was_reported(upstream, "plan") else upstream.section("plan")
    name: str = node.meaning
    if "/" in name or name.lower().endswith((".yaml", ".yml")):
        return name, files.policies_in(files.locate(name), node)
    name = re.sub(r"[\s_]+", "-", name.lower())
    shipped = shipped_plans(provider) if provider else {}
    if name in shipped:
        return name, files.policies_in(shipped[name], node)
    if provider:
        hint = suggest(name, shipped) if shipped else "give the path of a .yaml file"
        node.error(f"{node.shown} is not a plan of {provider}; {hint}")
    return name, None


def _policies(upstream: str, own: Node, planned: Node | None, builder: PolicyBuilder) -> tuple[Written, ...]:
    if planned is None:
        return ()  # an override cannot be told from a policy that lacks half its keys
    written: dict[str, Written] = {}
    for name, node in planned.items():
        if policy := builder.build(f"{upstream}/{name}", node, from_plan=True):
            written[name] = Written(policy, node)
    plan_names = {name.lower(): name for name in planned.value}
    for name, node in own.items():
        spelt, name = name, plan_names.get(name.lower(), name)
        if (original := written.get(name)) and displaces(node, original.policy):
            del written[name]
            if policy := builder.build(f"{upstream}/{spelt}", node):
                written[spelt] = Written(policy, node)
        elif original:
            merged = overlay(original.node, node)
            if policy := builder.build(f"{upstream}/{name}", merged, from_plan=True):
                policy = replace(policy, has_own_max="max" in node.section("quota"))
                written[name] = Written(policy, merged, original.policy)
        elif name in planned:
            continue  # the plan's own is wrong, and was reported
        elif plan_names and is_partial(node):
            hint = suggest(name, planned.value)
            node.missing(f"has no whole limit of its own, and overrides none of the plan's; {hint}")
        elif policy := builder.build(f"{upstream}/{name}", node):
            written[name] = Written(policy, node)
    return tuple(written.values())


def _retry(node: Node) -> Retry:
    section = node.section("backoff")
    given = section.pick("first", "max", "fixed")
    if "fixed" in given:
        if len(given) > 1:
            section.error("is either {fixed} or {first, max}; keep one")
        backoff = Backoff(given["fixed"], given["fixed"], fixed=True)
    else:
        backoff = Backoff(**given)
        if "first" in given and "max" in given and backoff.first > backoff.max:
            section.error("`first` is longer than `max`")
        elif "max" in given:
            backoff = replace(backoff, first=min(backoff.first, backoff.max))
        else:
            backoff = replace(backoff, max=max(backoff.first, backoff.max))
    return Retry(
        backoff=backoff, **node.pick("attempts", "hold", "give_up_after", "unknown", "verify_for", "budget")
    )


def _prices(section: Node) -> dict[str, int]:
    prices: dict[str, int] = {}
    for name, node in section.items():
        try:
            if (place := "default" if name.lower() == "default" else country(name)) in prices:
                raise ValueError("is repeated; keep one")
            prices[place] = node.meaning
        except ValueError as error:
            node.error(str(error))
    return prices


def _credentials(node: Node) -> Credentials | None:
    given = node.pick("id", "secret")
    return Credentials(**given) if "secret" in given else None


def _webhook(node: Node) -> Webhook:
    secrets = tuple(filter(None, _texts(node, "secret")))
    webhook = Webhook(secrets, **node.pick("token", "forward_to", "public_url"))
    if not (secrets or webhook.token or _was_reported(node, "secret", "token")):
        node.error("needs a `secret` or a `token`; otherwise anyone could forge a reply or an opt-in")
    return webhook
