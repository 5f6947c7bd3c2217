"""One attempt at the provider."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from msgspec import Struct

from gateway.delivery import answers, expiry, upstream_state
from gateway.delivery.attempts import redirects, retries
from gateway.delivery.attempts.health import Health
from gateway.delivery.attempts.pacing import Corrections, Timing
from gateway.delivery.job import Job
from gateway.delivery.ports import NeverSent, NoAnswer, RequestObserver, Transport
from gateway.delivery.waiting import WaitingRoom
from gateway.ledger import Entry
from gateway.message.record import Message
from gateway.policy.checks import Verdict
from gateway.providers.base import READS, Outcome, Reply
from gateway.store.base import Store, StoreUnavailable
from gateway.store.vault import Vault
from gateway.wire import Request, Response


class Admitted(Struct, gc=False):
    """A job that has been charged, and must now be attempted."""

    at: int
    job: Job  # less the recipients that were trimmed
    message: Message
    verdict: Verdict
    rates: list[Entry]
    children: list[Message]


class Attempted(Struct, gc=False):
    verdict: Verdict  # under which it was admitted
    reply: Reply
    response: Response
    detail: str  # for the timeline
    was_stale: bool = False  # its admission was too old by the time there was a connection
    is_unauthorised: bool = False

    @property
    def is_refusal(self) -> bool:
        """The provider turned down this very message: it was no limit, outage, credential or opt-out."""
        reply = self.reply
        is_excused = reply.retriable or reply.limited or reply.is_about_recipient or self.is_unauthorised
        return reply.outcome is Outcome.NOT_SENT and self.response.status < 500 and not is_excused


@dataclass(frozen=True, slots=True)
class Sender:
    transport: Transport
    store: Store
    vault: Vault
    health: defaultdict[str, Health]
    room: WaitingRoom
    corrections: Corrections
    observer: RequestObserver

    async def attempt(self, admitted: Admitted) -> Attempted:
        job, verdict, is_retry = admitted.job, admitted.verdict, admitted.message.round_attempts > 0
        call, adapter, config = job.call, job.upstream.adapter, job.upstream.config
        health, request = self.health[config.name], _request(admitted)
        timing = Timing(
            self.store.clock, self.corrections, verdict.checks, admitted.rates, admitted.at, admitted.at
        )
        circuit, is_unauthorised = health.circuits[job.client, call.operation], False
        circuit.breaker.attempting(config.breaker, admitted.at)
        circuit.budget.add(-1 if is_retry else config.retry.budget, admitted.at)
        if health.credentials.refused:
            health.credentials.attempting(job, admitted.at)
        try:
            stream = (
                call.operation == "other" and job.origin == "caller" and not (job.is_logged or call.has_links)
            )
            response = await self.transport.send(config, request, stream=stream, may_write=timing.may_write)
            if (
                response.status in redirects.NOT_TAKEN
                and call.operation != "other"
                and request.method not in READS
            ):
                response = await self._follow(job, request, response)
        except NeverSent as error:
            await timing.refund()
            reply, detail = Reply(Outcome.NOT_SENT, retriable=True), str(error)
            response = answers.error(job, 502, f"{error}; nothing was sent")
        except NoAnswer as error:
            reply, detail = Reply(Outcome.UNKNOWN, retriable=True), str(error)
            response = answers.error(job, 504 if error.timed_out else 502, f"{error}; it may have been sent")
        except redirects.NotFollowed as error:
            reply, detail = Reply(Outcome.NOT_SENT), str(error)
            response = answers.error(job, 502, f"{error}; nothing was sent")
        else:
            reply, detail = adapter.judge(call, response), f"HTTP {response.status}"
            timing.answered(health, now := self.store.clock.now())
            may_be_refusal = reply.outcome is not Outcome.SENT and call.operation != "other"
            if is_unauthorised := may_be_refusal and adapter.refuses_credential(response):
                health.credentials.was_refused(job, now)
            elif response.status < 300:
                health.credentials.accepted(job)

        if not timing.was_stale:
            now = self.store.clock.now()
            self.observer.attempted(config.name, reply.outcome, now - admitted.at)
            # A known client who tries one wrong key after another has a rest too.
            is_guessing = is_unauthorised and job.client != "" and job.origin == "caller"
            circuit.breaker.record(
                config.breaker, now, failed=is_guessing or (reply.retriable and not reply.limited)
            )
            if is_retry and not reply.retriable:
                circuit.budget.add(1, now)
                self.room.nudge(upstream_state.own_queue_key(job, "retry-budget"))
        if job.cost_is_guessed:
            detail += "; its cost is a guess"
        return Attempted(verdict, reply, response, detail, timing.was_stale, is_unauthorised)

    async def hold_back_others(self, job: Job, attempted: Attempted) -> None:
        """The provider's limit is reached, so everything else that draws on it should wait too."""
        name, reply, now = job.upstream.name, attempted.reply, self.store.clock.now()
        if named := [c for c in attempted.verdict.checks if c.policy.name == f"{name}/{reply.policy}"]:
            key = named[0].charge.keys[0]
        elif job.call.buckets and (reply.retriable or not reply.policy):
            key = upstream_state.bucket_key(self.vault, name, reply.bucket or job.call.buckets[0])
        else:
            return  # a quota that no policy here describes: its traffic cannot be told from the rest
        until = now + retries.provider_pause(job.upstream.config.retry, reply, attempted.response, now)
        with suppress(StoreUnavailable):
            await self.store.transact(
                partial(upstream_state.back_off, name, key + upstream_state.whose(job), until)
            )

    async def _follow(self, job: Job, request: Request, response: Response) -> Response:
        config = job.upstream.config
        for _ in range(redirects.MOST_FOLLOWED):
            url, request = redirects.follow(config.url, job.upstream.adapter.hosts, request, response)
            config = replace(config, url=url)
            response = await self.transport.send(config, request, stream=False, may_write=lambda: True)
            if response.status not in redirects.NOT_TAKEN:
                return response
        raise redirects.NotFollowed("the provider keeps redirecting; check this upstream's url")


def _request(admitted: Admitted) -> Request:
    job = admitted.job
    adapter, call = job.upstream.adapter, job.call
    if call.takes_line and not call.line and job.upstream.config.pool:
        call = adapter.read(adapter.with_line(call, admitted.message.fields["line"]))
    if call.send_at or call.lifetime is not None:
        call = expiry.brought_up_to_date(adapter, call, job.asked_at, admitted.at)
    request, credentials = (
        adapter.with_key(call, job.key) if job.key else call.request,
        job.upstream.config.credentials,
    )
    return (
        adapter.with_credentials(request, credentials) if credentials and job.origin != "gateway" else request
    )
