"""`/api/explain`: a traffic line in, what would become of it out."""

from typing import Any

import msgspec
from aiohttp import web

from gateway import written
from gateway.addresses import mask
from gateway.admin import exchange
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.admin.trial import Fate, Finding, Trial
from gateway.config.problems import suggest
from gateway.upstreams import Upstreams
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
    client: str = ""


def routes(upstreams: Upstreams, trial: Trial) -> list[web.RouteDef]:
    async def try_out(request: web.Request) -> web.Response:
        line = await exchange.body(request, _Line)
        if line.upstream not in upstreams:
            raise ApiError(400, f"there is no such `upstream`; {suggest(line.upstream, upstreams)}")
        if line.webhook is not None:
            raise ApiError(400, "a webhook is never refused, so there is nothing to explain; give a request")
        if not line.path.startswith("/"):
            raise ApiError(400, "`path` must start with a slash, and have no host")
        upstream = upstreams[line.upstream]
        try:
            asked = written.request(upstream, line.method, line.path, line.headers or {}, line.body)
            asked.headers.setdefault(written.CLIENT_HEADER, line.client)
            found = await trial.explain(upstream, asked, written.client(upstream, asked))
        except Unreadable as error:
            raise ApiError(422, f"the gateway would answer {error.status}: {error.reason}") from None
        return answer(
            _fate(found.fate)
            | {
                "at": moment(found.at),
                "fields": {name: value for name, value in found.fields.items() if value},
                "priority": found.job.priority,
                "expires_at": moment(found.job.expires_at),
                "trimmed": list(map(_fate, found.trimmed)),
                "policies": list(map(_finding, found.findings)),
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


def _finding(finding: Finding) -> Document:
    return {
        "name": finding.policy,
        "result": finding.result,
        "reason": finding.block and finding.block.reason,
        "retry_at": finding.block and moment(finding.block.until),
        "used": finding.used,
        "cost": finding.cost,
        "max": finding.max,
    }
