"""Messages that are held because the provider refuses their credential, and giving them a new one."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import structlog
from aiohttp import web
from msgspec import Meta

from gateway import keys
from gateway.admin import exchange
from gateway.admin.exchange import ApiError, answer
from gateway.config.problems import suggest
from gateway.delivery import intake
from gateway.delivery.attempts.credentials import POLICY
from gateway.journal.messages import Journal, pages
from gateway.message import machine
from gateway.message.machine import Reauthorise, Retry
from gateway.message.record import DEFERRED, UNDELIVERABLE, caller_name
from gateway.providers.credentials import Credentials
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstream, Upstreams

log = structlog.get_logger()

_Word = Annotated[str, Meta(pattern=r"\A\s*[!-~]*\s*\Z", max_length=4096)]


class _Replacement(exchange.Reasoned):
    secret: _Word
    id: _Word = ""
    replaces: str = ""


async def count_held(store: Store, upstream: str) -> int:
    return await store.count(_index(upstream, DEFERRED))


@dataclass(frozen=True, slots=True)
class Held:
    store: Store
    vault: Vault
    journal: Journal
    upstreams: Upstreams

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/upstreams/{name}/credentials", self._replace)]

    async def _replace(self, request: web.Request) -> web.Response:
        """It can be asked for again, and then does what an interruption left undone."""
        if (upstream := self.upstreams.get(name := request.match_info["name"])) is None:
            raise ApiError(404, f"there is no such upstream; {suggest(name, self.upstreams)}")
        if upstream.config.credentials:
            raise ApiError(409, "this upstream's `credentials` are in the policy file; change them there")
        asked = await exchange.body(request, _Replacement)
        if not asked.secret.strip():
            raise ApiError(400, "`secret` is empty")
        new, old = (
            Credentials(asked.secret.strip(), asked.id.strip()),
            asked.replaces or await self._refused(name),
        )
        given = 0
        for status in Retry.moves:
            async for ids in pages(self.store, keys.log(name, status)):
                given += await self.store.transact(partial(self._give, upstream, old, new, ids))
        log.warning("an operator gave stored messages a new credential", upstream=name, messages=given)
        return answer({"name": name, "messages": given})

    async def _refused(self, upstream: str) -> str:
        """The fingerprint of the one credential that messages are held for, or else were."""
        found: set[str] = set()
        for status in (DEFERRED, UNDELIVERABLE):
            async for ids in pages(self.store, _index(upstream, status)):
                messages = await self.store.transact(partial(self.journal.load_many, ids=ids))
                found.update(caller_name("", each.credential) for each in messages)
            if len(found) == 1:
                return found.pop()
            if found:
                names = ", ".join(sorted(found)[:20])
                raise ApiError(
                    409, f"messages are held under several credentials; give `replaces`: one of {names}"
                )
        raise ApiError(409, "no message is held for its credential; give `replaces`, a message's `client`")

    def _give(self, upstream: Upstream, old: str, new: Credentials, ids: list[str], tx: Transaction) -> int:
        given = 0
        for message in self.journal.load_many(tx, ids):
            is_meant = old in (message.client, caller_name("", message.credential))
            if (
                is_meant
                and message.status in Retry.moves
                and (request := self.journal.request(tx, message.id))
            ):
                request = upstream.adapter.with_credentials(request, new)
                event = Reauthorise(self.vault.tag(intake.secrets_of(upstream.adapter, request)))
                self.journal.save(tx, message, machine.apply(message, event, tx.now), request)
                given += 1
        return given


def _index(upstream: str, status: str) -> str:
    return keys.log_of_policy(upstream, status, f"{upstream}/{POLICY}")
