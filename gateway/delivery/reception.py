"""The front door, for the proxy, policy tests and replay. What is rare is seen to here, before the courier."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from gateway.clock import Clock
from gateway.delivery import answers, intake
from gateway.delivery.courier import Courier
from gateway.delivery.job import Job
from gateway.delivery.ports import Caller, RequestObserver, Result
from gateway.delivery.references import References
from gateway.message.ids import Ids
from gateway.message.record import REJECTED, SENT, UNKNOWN, Message
from gateway.people import consent
from gateway.people.clear_values import ClearValues
from gateway.policy.subject import Subject
from gateway.store.base import Store, StoreUnavailable
from gateway.store.vault import Vault
from gateway.sync.audiences import RETRY_AFTER, Audiences, Uncounted
from gateway.sync.questions import Unanswered
from gateway.tasks import Tasks
from gateway.upstreams import Upstream, Upstreams
from gateway.wire import Request, Response, Unreadable

_VARIES_BY = ("Accept", "Accept-Encoding", "If-None-Match", "Range")


@dataclass(frozen=True, slots=True, kw_only=True)
class Reception:
    store: Store
    vault: Vault
    upstreams: Upstreams
    courier: Courier
    spare_courier: Courier
    audiences: Audiences
    references: References
    clear_values: ClearValues
    observer: RequestObserver
    tasks: Tasks
    ids: Ids
    _views: dict[tuple[str, ...], asyncio.Task[Result]] = field(default_factory=dict)

    async def handle(self, upstream: Upstream, request: Request, caller: Caller) -> Result:
        """Cancelling this call is like a crash. To say that the caller has left, use `caller`."""
        try:
            if caller.client is None:
                caller.client = upstream.clients.identify(request)
            job = self.read(upstream, request, caller.client)
        except Unreadable as error:
            return self.refuse(upstream, error.status, error.reason, client=caller.client or "")
        return await self.answer(job, caller)

    def read(self, upstream: Upstream, request: Request, client: str) -> Job:
        """Raises Unreadable."""
        now = self.store.clock.now()
        return intake.from_request(self.vault, upstream, request, self.ids.next(now), now, client)

    async def answer(self, job: Job, caller: Caller) -> Result:
        self.observer.arrived(job)
        try:
            result = await (
                self.courier.deliver(job, caller) if _is_ordinary(job) else self._prepare(job, caller)
            )
        except StoreUnavailable:
            result = await self._without_the_store(job, caller)
        if result.trimmed and job.call.has_results:
            result = await self.references.completed(job, result)
        if job.call.has_links:
            result = replace(result, response=job.upstream.adapter.relinked(job.call, result.response))
        elapsed = self.store.clock.now() - job.arrived
        self.observer.answered(job.upstream.name, job.call.operation, job.client, result, elapsed)
        return result

    def refuse(
        self, upstream: Upstream, status: int, reason: str, *, wait: int | None = None, client: str = ""
    ) -> Result:
        """Turn away a request that could not be read."""
        result = Result(REJECTED, answers.unread(upstream.adapter, status, reason, wait))
        self.observer.answered(upstream.name, "other", client, result, 0)
        return result

    async def deliver_deferred(self, job: Job, message: Message) -> None:
        """One that is turned away here stays deferred, and is leased again in a moment."""
        await self._size_up_and_deliver(job, Caller(), message)

    async def _prepare(self, job: Job, caller: Caller) -> Result:
        call, upstream = job.call, job.upstream
        if call.is_unknown:
            self.observer.unknown_route(upstream.name, shape := upstream.adapter.shape(call.request))
            if upstream.config.unknown_routes == "deny":
                reason = f"{shape} is not a route that the gateway knows, and unknown_routes is deny"
                return answers.refusal(job, 403, reason, policy=f"{upstream.name}/unknown-routes")
        if upstream.config.credentials and upstream.adapter.reveals_credentials(call.request):
            return answers.refusal(job, 403, "this could give out credentials that the gateway holds")
        is_listing = (
            job.client and upstream.config.credentials and upstream.adapter.listings.find(call.request)
        )
        if is_listing and not upstream.clients.views_all(job.client):
            return answers.refusal(
                job, 403, "this would list other clients' messages, which needs `views: all`"
            )
        if call.reference:
            return await self.references.deliver(job, partial(self._forward, caller))
        return await self._forward(caller, job)

    async def _forward(self, caller: Caller, job: Job) -> Result:
        try:
            if job.call.operation == "view" and not job.is_logged:
                return await self._shared_view(job)
            if job.call.needs_consent or job.call.subscribes:
                return await self._with_consent(job, caller)
            return await self._size_up_and_deliver(job, caller)
        except StoreUnavailable:
            return await self._without_the_store(job, caller)

    async def _size_up_and_deliver(self, job: Job, caller: Caller, message: Message | None = None) -> Result:
        try:
            job = await sized(self.audiences, job, may_ask=True)
        except Uncounted as error:
            self.observer.decided({error.policy: "rejected"})
            now = self.store.clock.now()
            return answers.refusal(
                job, 503, str(error), policy=error.policy, until=now + RETRY_AFTER, now=now
            )
        if job.private:
            subject = Subject(job.fields, [], job.audience, subscribers=job.subscribers, private=job.private)
            await self.clear_values.carry_over(job.upstream, subject, job.call.account, job.call.recipients)
        return await self.courier.deliver(job, caller, message)

    async def _shared_view(self, job: Job) -> Result:
        """Identical concurrent views under one credential make one call."""
        request = job.call.request
        asked = (request.headers.get(name, "") for name in _VARIES_BY)
        key = (
            job.upstream.name,
            job.client,
            job.credential,
            request.method,
            request.path,
            request.query,
            *asked,
        )
        if (task := self._views.get(key)) is None:
            task = self._views[key] = self.tasks.spawn(self._size_up_and_deliver(job, Caller()))
            task.add_done_callback(lambda _: self._views.pop(key))
        result = await task
        return replace(result, response=replace(result.response, headers=result.response.headers.copy()))

    async def _with_consent(self, job: Job, caller: Caller) -> Result:
        """Consent is recorded before the call goes, so none is acted on and lost. It is withdrawn if the call fails."""
        record = partial(consent.record, self.vault, job.scope, job.call, job.consent, job.id)
        if (numbers := await self.store.transact(record)) is None:
            self.observer.decided({consent.POLICY: "rejected"})
            return answers.refusal(job, 403, consent.REASON, policy=consent.POLICY)
        result = await self._size_up_and_deliver(job, caller)
        if numbers:
            withdrawn = "" if result.status in (SENT, UNKNOWN) else job.id
            with suppress(StoreUnavailable):
                await self.store.transact(partial(consent.tidy, self.vault, numbers, withdrawn))
        return result

    async def _without_the_store(self, job: Job, caller: Caller) -> Result:
        if self.upstreams.config.store.on_failure == "reject":
            return answers.store_is_down(job)
        with suppress(Uncounted):
            job = await sized(self.audiences, job, may_ask=False)
        return await self.spare_courier.deliver(
            replace(job, identity=None, is_logged=False, can_defer=False), caller
        )


@dataclass(frozen=True, slots=True)
class OwnQuestions:
    """The gateway's own requests keep to the limits, and are rejected if anybody is waiting for them."""

    courier: Courier
    vault: Vault
    ids: Ids
    clock: Clock

    async def ask(self, upstream: Upstream, request: Request) -> Response:
        job = intake.from_request(self.vault, upstream, request, self.ids.next(now := self.clock.now()), now)
        job = replace(
            job, origin="gateway", call=replace(job.call, request=request)
        )  # with the key that it has
        result = await self.courier.deliver(job, Caller())
        if result.status is REJECTED:
            raise Unanswered(f"policy {result.policy} left no room to ask")
        if result.status is not SENT:
            raise Unanswered(f"the request ended with HTTP {result.response.status}", result.response.status)
        return result.response


async def sized(audiences: Audiences, job: Job, *, may_ask: bool) -> Job:
    """Raises Uncounted."""
    size = await audiences.size_up(job.upstream, job.call, may_ask=may_ask)
    return replace(job, subscribers=size.subscribers, audience=size.audience, cost_is_guessed=size.is_guess)


def _is_ordinary(job: Job) -> bool:
    """A send or an event that says all there is to know about it."""
    call = job.call
    names_another = call.reference or call.audience or call.needs_consent or call.subscribes
    return job.can_defer and not (names_another or job.private) and job.upstream.config.subscribers != "auto"
