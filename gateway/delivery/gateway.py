"""The front door of delivery. The proxy, the policy tests and replay all come in here."""

import asyncio
import random
from contextlib import suppress
from dataclasses import replace as replace_settings
from functools import partial
from typing import Any

from msgspec.structs import replace

from gateway import keys
from gateway.clock import SECOND
from gateway.config.model import Config
from gateway.delivery import answers, references, repeats
from gateway.delivery import job as jobs
from gateway.delivery.context import Context, Route
from gateway.delivery.courier import Courier
from gateway.delivery.job import Job
from gateway.delivery.message import REJECTED, SENT
from gateway.delivery.outbox import Outbox
from gateway.delivery.people import consent
from gateway.delivery.people.webhooks import Webhooks
from gateway.delivery.ports import Caller, Observer, Result, Transport
from gateway.delivery.reading import readings
from gateway.delivery.reading.audiences import Audiences
from gateway.delivery.reading.reconciler import Reconciler
from gateway.delivery.upkeep import Upkeep
from gateway.store.base import Store, StoreUnavailable
from gateway.store.sqlite import SqliteStore
from gateway.store.vault import Vault
from gateway.wire import Request, Unreadable


class Gateway:
    def __init__(
        self,
        config: Config,
        store: Store,
        vault: Vault,
        transport: Transport,
        observer: Observer,
        *,
        rng: random.Random | None = None,
        follows_store_time: bool = True,
    ) -> None:
        self.ctx = ctx = Context(config, store, vault, transport, observer, rng or random.Random())
        # With `on_failure: allow`, counts go on in memory while the store is down.
        spare = SqliteStore(replace_settings(config.store, url="sqlite::memory:"), store.clock)
        self._spare = Context(config, spare, vault, transport, observer, ctx.rng)
        self.audiences = Audiences(ctx, self.read)
        self._reconciler = Reconciler(ctx, self.read, self.audiences)
        self.webhooks = Webhooks(ctx)
        self.outbox = Outbox(ctx, self._deliver)
        self.upkeep = Upkeep(ctx, self.outbox, spare, follows_store_time=follows_store_time)
        self._views: dict[tuple[str, ...], asyncio.Task[Result]] = {}
        self._keyed: dict[str, Job] = {}
        self._chores: list[asyncio.Task[None]] = []
        self._outbox_task: asyncio.Task[None] | None = None

    async def start(self, *, upkeep: bool = True) -> None:
        """A simulation does without upkeep, whose every second it would have to sit through."""
        if upkeep:
            await self.upkeep.set_clock()
            await self.upkeep.beat()
            self._chores = [
                asyncio.create_task(self.upkeep.keep_beating()),
                asyncio.create_task(self.upkeep.keep_house()),
            ]
            self.start_reading()
        self._outbox_task = asyncio.create_task(self.outbox.run())

    def start_reading(self) -> None:
        """Ask providers for their audiences and their history, wherever an upstream has a key for that."""
        self.audiences.asks = True
        self._chores += [
            asyncio.create_task(readings.repeat(self.audiences.refresh, "counting subscribers")),
            asyncio.create_task(readings.repeat(self._reconciler.turn, "reconciliation")),
        ]

    def configure(self, config: Config) -> None:
        self.ctx.configure(config)
        self._spare.configure(config)

    def wind_down(self, within: int) -> None:
        """Start nothing more from the outbox, and let nobody wait for longer than leaves time to answer."""
        self.ctx.room.close(self.ctx.clock.now() + within * 3 // 4)
        if self._outbox_task:
            self._outbox_task.cancel()

    async def finish(self, patience: int) -> None:
        """Wait for work in flight."""
        with suppress(TimeoutError):
            async with asyncio.timeout(patience / SECOND):
                while self.ctx.tasks:
                    await asyncio.wait(self.ctx.tasks)

    async def stop(self) -> None:
        """Work that is still in flight is left as a crash would leave it."""
        ctx = self.ctx
        await _cancel([*filter(None, [self._outbox_task]), *ctx.tasks, *self._spare.tasks, *self._chores])
        await _cancel(list(self.audiences.counting))
        with suppress(StoreUnavailable):
            await ctx.catalog.flush()
            await ctx.store.transact(self._reconciler.resign)
            await ctx.store.transact(lambda tx: tx.delete(keys.heartbeat(ctx.instance)))
        await self._spare.store.close()

    async def handle(self, route: Route, request: Request, caller: Caller | None = None) -> Result:
        """Cancelling this call is like a crash. To say that the caller has left, use `caller`."""
        ctx = self.ctx
        try:
            job = jobs.from_request(ctx, route, request)
        except Unreadable as error:
            return self.refuse(route, error.status, error.reason)

        ctx.observer.arrived(job)
        if job.call.is_unknown and (refusal := self._report_unknown(route, request)):
            result = refusal
        elif job.call.operation == "view" and not job.logged:
            result = await self._shared_view(job)
        else:
            if caller:
                caller.watch(partial(self._hang_up, job))
            result = await self._answer(job)
        result.cost_is_guessed = job.cost_is_guessed
        ctx.observer.answered(route.name, job.call.operation, result, ctx.clock.now() - job.arrived)
        return result

    def refuse(self, route: Route, status: int, reason: str, *, wait: int | None = None) -> Result:
        """Turn away a request that was never read."""
        result = Result(REJECTED, answers.error(route.adapter, status, reason, wait=wait))
        self.ctx.observer.answered(route.name, "other", result, 0)
        return result

    async def read(self, route: Route, request: Request) -> Result:
        """A request of the gateway's own. It keeps to the limits, and is rejected if anybody is waiting for them."""
        job = jobs.from_request(self.ctx, route, request)
        job.origin = "gateway"
        return await Courier(self.ctx, job).deliver()

    def _report_unknown(self, route: Route, request: Request) -> Result | None:
        self.ctx.observer.unknown_route(route.name, shape := route.adapter.routes.shape(request))
        if route.upstream.unknown_routes == "allow":
            return None
        reason = f"{shape} is not a route that the gateway knows, and unknown_routes is deny"
        return answers.refusal(route.adapter, 403, reason, policy=f"{route.name}/unknown-routes")

    async def _shared_view(self, job: Job) -> Result:
        """Identical concurrent views under one credential make one call."""
        request = job.call.request
        asked = (
            request.headers.get(name, "") for name in ("Accept", "Accept-Encoding", "If-None-Match", "Range")
        )
        key = (job.route.name, job.credential, request.method, request.path, request.query, *asked)
        if (task := self._views.get(key)) is None:
            task = self._views[key] = self.ctx.spawn(self._answer(job))
            task.add_done_callback(lambda _: self._views.pop(key))
        result = await task
        return replace(result, response=replace(result.response, headers=result.response.headers.copy()))

    def _hang_up(self, job: Job) -> None:
        job.caller_gone = True
        job.ticket.interrupt()
        if job.is_judged:
            repeats.note_unheard(self.ctx, job)

    async def _answer(self, job: Job) -> Result:
        ctx = self.ctx
        try:
            if job.call.reference and (result := await references.resolve(ctx, job)):
                return result
            deliver = self._deliver_in_turn if job.keyed_by else self._deliver
            opts_in = job.call.needs_consent or job.call.subscribes
            result = await (consent.deliver(ctx, job, deliver) if opts_in else deliver(job))
        except StoreUnavailable:
            if ctx.config.store.on_failure == "reject" or job.message:
                return answers.refusal(
                    job.route.adapter, 503, "the store is unavailable, so nothing was sent", policy="store"
                )
            job.logged = job.can_keep = False
            job.repeat = ""
            return await Courier(self._spare, job).deliver()
        if job.call.operation == "cancel" and result.status is SENT:
            with suppress(StoreUnavailable):  # the charge then stands, which errs towards sending less
                await references.cancelled(ctx, job)
        return result

    async def _deliver_in_turn(self, job: Job) -> Result:
        """A duplicate waits for the first even while that is only waiting itself, and has claimed nothing."""
        while first := self._keyed.get(job.repeat):
            await first.finished()
        self._keyed[job.repeat] = job
        try:
            return await self._deliver(job)
        finally:
            del self._keyed[job.repeat]
            job.release_followers()

    async def _deliver(self, job: Job) -> Result:
        # An outbox message that is turned away here stays deferred, and is claimed again in a moment.
        return await self.audiences.size_up(job, may_ask=True) or await Courier(self.ctx, job).deliver()


async def _cancel(tasks: list[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
