"""The routes that pause and resume an upstream, a client or a campaign, and `/api/pauses`."""

import re
from dataclasses import dataclass
from functools import partial

import structlog
from aiohttp import web

from gateway.admin import guard
from gateway.admin.auditing import reason_for
from gateway.admin.exchange import ApiError, answer, moment
from gateway.admin.operator import NotAllowed, Operator
from gateway.config.problems import suggest
from gateway.delivery import pauses
from gateway.delivery.intake import LONGEST_FIELD
from gateway.delivery.pauses import Kind
from gateway.store.base import Store
from gateway.upstreams import Upstreams

_FINGERPRINT = re.compile(r"[0-9a-f]{8}")

log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Pauses:
    store: Store
    upstreams: Upstreams
    operator: Operator

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/pauses", self._list),
            *(
                web.post(f"/api/{kind}s/{{name:.+}}/{verb}", partial(self._switch, kind, verb == "pause"))
                for kind in pauses.KINDS
                for verb in ("pause", "resume")
            ),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        found = await self.store.transact(partial(pauses.in_force, upstreams=list(self.upstreams)))
        listed = [
            {
                "kind": p.kind,
                "name": p.name,
                "at": moment(p.at),
                "who": p.who or None,
                "reason": p.reason or None,
            }
            for p in found
        ]
        return answer({"pauses": listed})

    async def _switch(self, kind: Kind, on: bool, request: web.Request) -> web.Response:
        name = request.match_info["name"].strip()
        if kind == "upstream" or on:  # a client that has left the file can still be resumed
            self._check(kind, name)
        try:
            await self.operator.set_paused(
                name, on, kind=kind, who=guard.user(request).name, reason=reason_for(request)
            )
        except NotAllowed as error:
            raise ApiError(409, str(error)) from None
        log.warning("paused by an operator" if on else "resumed by an operator", **{str(kind): name})
        return answer({"name": name, "paused": on})

    def _check(self, kind: Kind, name: str) -> None:
        """A campaign may be paused before its first send."""
        clients = [client.name for client in self.upstreams.config.clients]
        if kind == "upstream" and name not in self.upstreams:
            raise ApiError(404, f"there is no such upstream; {suggest(name, self.upstreams)}")
        if kind == "client" and clients and name not in clients:
            raise ApiError(404, f"there is no such client; {suggest(name, clients)}")
        if kind == "client" and not clients and not _FINGERPRINT.fullmatch(name):
            raise ApiError(
                404, "the policy file has no `clients`, so give a fingerprint: a message's `client`"
            )
        if kind == "campaign" and not 0 < len(name) <= LONGEST_FIELD:
            raise ApiError(400, f"a campaign's name has 1 to {LONGEST_FIELD} characters")
