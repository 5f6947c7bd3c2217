"""`/api/policies`: each policy in plain words, how full it is and what it has decided."""

from aiohttp import web

from gateway.admin import activity
from gateway.admin.exchange import Document, answer, moment
from gateway.admin.metrics import Metrics
from gateway.config.describe import describe
from gateway.config.model import Deny, FollowUp, Policy, QuietHours, Quota, Rate
from gateway.delivery.gateway import Gateway
from gateway.delivery.operating import usage

_FULLEST = 10
_KINDS = {Rate: "rate", Quota: "quota", FollowUp: "follow_up", QuietHours: "quiet_hours", Deny: "deny"}


def routes(gateway: Gateway, metrics: Metrics) -> list[web.RouteDef]:
    async def policies(request: web.Request) -> web.Response:
        config, counts = gateway.ctx.config, await usage.by_policy(gateway)
        decisions = activity.totals(metrics.decisions, "policy", "decision")
        owners = {policy.name: name for name, each in config.upstreams.items() for policy in each.policies}
        maxima = {
            rule.policy.name: rule.maximum(rule.limits[0], gateway.audiences.subscribers(name))
            for name, route in gateway.ctx.routes.items()
            for rule in route.rulebook.rules
            if rule.limits
        }
        listed = [
            _describe(policy)
            | {
                "upstream": owners.get(policy.name),
                "max": maxima.get(policy.name),
                "fullest": list(map(_count, counts.get(policy.name, [])[:_FULLEST])),
                "decisions": decisions[policy.name],
            }
            for policy in config.all_policies()
        ]
        return answer({"policies": listed})

    return [web.get("/api/policies", policies)]


def _describe(policy: Policy) -> Document:
    return {
        "name": policy.name,
        "kind": _KINDS[type(policy.rule)],
        "summary": describe(policy),
        "description": policy.description or None,
        "per": policy.per,
        "enabled": policy.enabled,
        "shadow": policy.shadow,
        "from_plan": policy.from_plan,
    }


def _count(count: usage.Usage) -> Document:
    return {"per": count.per, "used": count.used, "max": count.max, "frees_at": moment(count.frees_at)}
