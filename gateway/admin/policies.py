"""`/api/policies`: each policy in plain words, how full it is and what it has decided."""

import msgspec
from aiohttp import web

from gateway.admin.exchange import Document, answer, moment
from gateway.admin.metrics import Metrics
from gateway.config.describe import describe
from gateway.config.model import Config, Policy, Ramp
from gateway.journal.usage import Count, Failures, Usage
from gateway.policy.prices import shown
from gateway.upstreams import Upstreams

_FULLEST = 10


def routes(upstreams: Upstreams, usage: Usage, metrics: Metrics) -> list[web.RouteDef]:
    async def policies(request: web.Request) -> web.Response:
        config, counts = upstreams.config, await usage.by_policy()
        failing = await usage.failures_by_policy()
        decisions = metrics.decisions.totals("policy", "decision")
        owners = {policy.name: name for name, each in config.upstreams.items() for policy in each.policies}
        maxima = {
            rule.policy.name: shown(limit.unit, limit.max.end if isinstance(limit.max, Ramp) else most)
            for name, upstream in upstreams.items()
            for rule in upstream.rulebook.rules
            for limit in rule.limits[:1]
            if (most := rule.maximum(limit, usage.subscribers(name))) is not None
        }
        listed = [
            _describe(policy, config)
            | {
                "upstream": owners.get(policy.name),
                "max": maxima.get(policy.name),
                "fullest": list(map(_count, counts.get(policy.name, [])[:_FULLEST])),
                "failures": list(map(_failures, failing.get(policy.name, [])[:_FULLEST])),
                "decisions": decisions[policy.name],
            }
            for policy in config.all_policies()
        ]
        return answer({"policies": listed})

    return [web.get("/api/policies", policies)]


def _describe(policy: Policy, config: Config) -> Document:
    return {
        "name": policy.name,
        "kind": policy.rule.kind,
        "summary": describe(policy, on=config.upstreams.values()),
        "description": policy.description or None,
        "per": policy.per,
        "enabled": policy.enabled,
        "shadow": policy.shadow,
        "from_plan": policy.from_plan,
    }


def _count(count: Count) -> Document:
    return {"per": count.per, "used": count.used, "max": count.max, "frees_at": moment(count.frees_at)}


def _failures(count: Failures) -> Document:
    return msgspec.structs.asdict(count) | {"closed_until": moment(count.closed_until)}
