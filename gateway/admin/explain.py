"""`/api/explain`: a traffic line in, what would become of it out."""

from typing import Any

import msgspec
from aiohttp import web

from gateway.addresses import mask
from gateway.admin import exchange
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.config.problems import suggest
from gateway.delivery.gateway import Gateway
from gateway.delivery.operating import written
from gateway.delivery.operating.explain import Check, Fate, explain
from gateway.wire import Unreadable

_RECIPIENTS_LISTED = 20


class _Line(msgspec.Struct):
    """Other keys are ignored, `at` among them: the store only knows how things stand now."""

    upstream: str
    path: str = ""
    method: str = "POST"
    headers: dict[str, str | int] | None = None
    body: Any = None
    webhook: Any = None


def routes(gateway: Gateway) -> list[web.RouteDef]:
    async def try_out(request: web.Request) -> web.Response:
        line, known = await exchange.body(request, _Line), gateway.ctx.routes
        if line.upstream not in known:
            raise ApiError(400, f"there is no such `upstream`; {suggest(line.upstream, known)}")
        if line.webhook is not None:
            raise ApiError(400, "a webhook is never refused, so there is nothing to explain; give a request")
        if not line.path.startswith("/"):
            raise ApiError(400, "`path` must start with a slash, and have no host")
        route = known[line.upstream]
        try:
            trial = written.request(route, line.method, line.path, line.headers or {}, line.body)
            found = await explain(gateway, route, trial)
        except Unreadable as error:
            raise ApiError(422, f"the gateway would answer {error.status}: {error.reason}") from None
        return answer(
            _fate(found.fate)
            | {
                "at": moment(found.at),
                "fields": {name: value for name, value in found.fields.items() if value},
                "trimmed": list(map(_fate, found.trimmed)),
                "policies": list(map(_check, found.checks)),
            }
        )

    return [web.post("/api/explain", try_out)]


def _fate(fate: Fate) -> Document:
    block = fate.block
    return {
        "status": fate.status,
        "policy": block and block.policy,
        "reason": block and block.reason,
        "retry_at": block and moment(block.until),
        "recipients": [mask(target.address) for target in fate.targets[:_RECIPIENTS_LISTED]],
        "recipient_count": len(fate.targets),
    }


def _check(check: Check) -> Document:
    return {
        "name": check.policy,
        "result": check.result,
        "reason": check.block and check.block.reason,
        "retry_at": check.block and moment(check.block.until),
        "used": check.used,
        "cost": check.cost,
        "max": check.max,
    }
