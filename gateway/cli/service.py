"""A whole gateway, wired together and listening."""

import asyncio
import os
import ssl
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from types import TracebackType
from typing import Self

import structlog
from aiohttp import web

from gateway.admin import app as admin
from gateway.admin import auditing, views
from gateway.admin.attribution import Attribution
from gateway.admin.audit import AuditLog
from gateway.admin.history import History
from gateway.admin.logs import LogLines
from gateway.admin.metrics import Metrics
from gateway.clock import SECOND, Clock
from gateway.config import Config, load
from gateway.config.clients import is_loopback, open_upstreams, remarks
from gateway.config.model import Admin, Tls
from gateway.core import Gateway
from gateway.delivery.ports import Observers
from gateway.proxy.client import CannotReach, HttpClient, origins_of
from gateway.proxy.ports import Ports
from gateway.proxy.site import CannotListen, listen
from gateway.simulation.recorder import Recorder
from gateway.store import open_store
from gateway.store.base import StoreUnavailable, StoreUnusable
from gateway.store.vault import SECRET_VARIABLE, has_secret, open_vault

log = structlog.get_logger()


class CannotStart(Exception):
    """The text tells the operator why."""


class Service:
    """Serves from `async with` until its end, then drains. A `clock` that is passed in is left as it is set."""

    gateway: Gateway
    audit: AuditLog
    url: str
    admin_url: str

    def __init__(
        self,
        config: Config,
        *,
        clock: Clock | None = None,
        environ: Mapping[str, str] = os.environ,
        log_every_request: bool = False,
    ) -> None:
        self.config = config
        self.metrics = Metrics()
        self._log_lines = LogLines(every_request=log_every_request)
        self._clock = clock
        self._environ = environ
        self._parts = AsyncExitStack()
        self._reloading = asyncio.Lock()

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException as error:
            await self._parts.aclose()
            if isinstance(error, StoreUnusable | StoreUnavailable | CannotListen | CannotReach):
                raise CannotStart(str(error)) from error
            raise
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.state.draining = True
        # Callers and the outbox share the one allowance.
        self.gateway.wind_down(self.config.drain)
        deadline = asyncio.get_running_loop().time() + self.config.drain / SECOND
        async with self._reloading:  # which may be opening a port
            self._ports.stop_accepting()
        while self._ports.is_busy and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(0.02)
        await self._ports.close()
        await self.gateway.tasks.finish(
            max(0, round((deadline - asyncio.get_running_loop().time()) * SECOND))
        )
        await self._parts.aclose()

    async def _start(self) -> None:
        config, parts = self.config, self._parts
        self._tls = _tls_context(config.tls) if config.tls else None
        self._admin_tls = _tls_context(config.admin.tls) if config.admin.tls else None
        may_be_down = config.store.on_failure == "allow" and has_secret(config.store.key_file, self._environ)
        store = await open_store(config.store, self._clock or Clock(), may_be_down=may_be_down)
        parts.push_async_callback(store.close)
        vault = await open_vault(store, config.store.key_file, self._environ)
        client = self._client = HttpClient(origins_of(config.upstreams.values(), self._environ))
        parts.push_async_callback(client.close)

        recorder = Recorder(vault, store.clock, lambda: self.config)
        parts.push_async_callback(recorder.close)
        self.history = history = History(store)
        self.attribution = attribution = Attribution(store, lambda: self.gateway.upstreams.rules())
        observer = Observers(self.metrics, self._log_lines, recorder, history, attribution)
        self.gateway = Gateway(config, store, vault, client, observer, follows_store_time=self._clock is None)
        parts.push_async_callback(history.catch_up)  # once the gateway has stopped
        parts.push_async_callback(attribution.catch_up)
        parts.push_async_callback(self.gateway.stop)
        await self.gateway.start()
        self.gateway.supervisor.start("history", history.turn)
        self.gateway.supervisor.start("usage", attribution.turn)
        self.gateway.start_notifying(client.notify, views.detail)

        self.state = admin.ProcessState(loaded_at=store.clock.now())
        self._ports = Ports(self.gateway.reception, self.gateway.webhooks, client.relay, self._tls)
        parts.push_async_callback(self._ports.close)
        port = await self._ports.open(config.listen)
        self.url, self._listener = port.site.url, port.listener
        await self._ports.assign(config.upstreams.values())
        self.audit = AuditLog(store, self.gateway.ids)
        admin_runner = web.AppRunner(
            admin.create(self.gateway, self.metrics, self.state, self.audit, history, attribution),
            access_log=None,
            shutdown_timeout=1,
        )
        await admin_runner.setup()
        parts.push_async_callback(admin_runner.cleanup)
        assert admin_runner.server
        admin_site = await listen(admin_runner.server, config.admin.listen, self._admin_tls)
        parts.callback(admin_site.close)
        self.admin_url = admin_site.url
        for warning in (*config.warnings, *remarks(config), *await store.warnings()):
            log.warning(warning)
        if store.shared and not self._environ.get(SECRET_VARIABLE):
            log.warning(
                f"the store's key is only in {config.store.key_file}; give every gateway {SECRET_VARIABLE}"
            )

    @property
    def base_urls(self) -> dict[str, str]:
        """For each upstream's clients: its own port if it has one."""
        own = self._ports.of_upstreams
        return {
            name: own[name].site.url if name in own else self.url + upstream.prefix
            for name, upstream in self.config.upstreams.items()
        }

    async def reload(self, cause: str = "") -> None:
        """Counts and requests in flight are kept. If the file cannot be used, so are the old policies."""
        async with self._reloading:
            now, old = self.gateway.clock.now(), self.config
            try:
                new = await asyncio.to_thread(load, old.path, self._environ)
                origins = await asyncio.to_thread(origins_of, new.upstreams.values(), self._environ)
                if any(new.upstreams[n].credentials for n in open_upstreams(replace(new, listen=old.listen))):
                    raise CannotStart(
                        f"`credentials` needs `clients` while the proxy listens on {old.listen}"
                    )
                _renew([(self._tls, new.tls), (self._admin_tls, new.admin.tls)])
                await self._ports.assign(new.upstreams.values())
            except Exception as error:  # whatever went wrong, the next save must still be noticed
                self.state.reload_failed_at, self.state.reload_error = now, str(error)
                self.metrics.reloaded(ok=False)
                log.error("reload failed; the old policies stay in force", problems=str(error).splitlines())
                await self.audit.record(auditing.of_reload(self.audit.next_id(), cause, old, error))
                return

            if new.upstreams.keys() - old.upstreams.keys():
                with suppress(StoreUnavailable):  # housekeeping does it when the store is back
                    await self.gateway.upkeep.extend_pauses(new)
            self.config = _with_fixed_settings(new, old)
            self._client.origins = origins
            self.gateway.configure(self.config)
            self.state.loaded_at, self.state.reload_failed_at, self.state.reload_error = now, 0, ""
            self.metrics.reloaded(ok=True)
            log.info("reloaded", policies=len(new.all_policies()), upstreams=self.base_urls)
            for warning in (*new.warnings, *remarks(self.config)):
                log.warning(warning)
            await self.audit.record(auditing.of_reload(self.audit.next_id(), cause, old, self.config))


def _with_fixed_settings(new: Config, old: Config) -> Config:
    """The gateway's own two ports and the store are opened once."""
    kept = replace(
        new,
        listen=old.listen,
        tls=new.tls if new.tls and old.tls else old.tls,
        admin=_on_the_same_listener(new.admin, old.admin),
        store=replace(old.store, on_failure=new.store.on_failure),
    )
    for name in ("listen", "tls", "admin", "store"):
        if getattr(kept, name) != getattr(new, name):
            log.warning("this change takes effect at the next start", setting=name)
    return kept


def _on_the_same_listener(new: Admin, old: Admin) -> Admin:
    """Tokens are revoked at once, but a listener that other machines reach is never left with none."""
    kept = new if new.everybody or is_loopback(old.listen.host) else old
    return replace(kept, listen=old.listen, tls=new.tls if new.tls and old.tls else old.tls)


def _renew(listeners: list[tuple[ssl.SSLContext | None, Tls | None]]) -> None:
    renewed = [(context, tls) for context, tls in listeners if context and tls]
    for _, tls in renewed:
        _tls_context(tls)  # a bad pair must not half replace a good one
    for context, tls in renewed:
        context.load_cert_chain(tls.cert, tls.key)


def _tls_context(tls: Tls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        raise CannotStart(f"cannot use the certificate {tls.cert} with the key {tls.key}: {error}") from error
    return context
