"""One attempt at the provider, and what it says about the next."""

from dataclasses import replace

from msgspec import Struct

from gateway.clock import MINUTE, SECOND
from gateway.delivery import answers, expiry, gate, obstacles, recovery, redirects
from gateway.delivery.admission import Go
from gateway.delivery.context import Context
from gateway.delivery.health import Health, backoff
from gateway.delivery.job import Job
from gateway.delivery.message import Message
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.ledger import Entry
from gateway.policy.rulebook import PACING_MARGIN
from gateway.providers.base import READS, Outcome, Reply, retry_after
from gateway.wire import Request, Response

# An admission is good for this long. A gateway that was frozen, or a slow handshake, has to ask again.
FRESH_FOR = SECOND

_OWN_LATENESS = 25  # the part of PACING_MARGIN that is not the network's
_LONGEST_TRANSIT = SECOND  # a slower answer is put down to the provider's work, not to a late arrival
_STEP = 10  # late arrivals move by multiples of this, so that many make one write
_QUOTA_PROBE = MINUTE  # how long to hold back after a quota's refusal that names no time


class Attempt(Struct):
    reply: Reply
    response: Response
    detail: str  # for the timeline
    retry_after: int = 0
    was_stale: bool = False


class _Timing(Struct):
    """Keeps an attempt's rate entries at the moment the provider saw it, which may be later than it was charged."""

    ctx: Context
    go: Go
    rates: list[Entry]
    counted_at: int
    written_at: int | None = None
    was_stale: bool = False

    def may_write(self) -> bool:
        now = self.ctx.clock.now()
        if (lateness := now - self.go.at) > FRESH_FOR:
            self.was_stale = True
            return False
        if lateness > _OWN_LATENESS:
            self._count_from(now)
        self.written_at = now
        return True

    def answered(self, health: Health, now: int) -> None:
        if self.written_at is not None and self.rates:
            delay = health.excess_latency(now - self.written_at, now)
            if self.written_at + delay > self.counted_at + PACING_MARGIN:
                self._count_from(self.written_at + min(delay, _LONGEST_TRANSIT) - PACING_MARGIN)

    def _count_from(self, moment: int) -> None:
        is_paced = any(
            booking.demand.action.kind in ("wait", "defer") for booking in self.go.judgement.bookings
        )
        if is_paced and self.rates and moment > self.counted_at:
            shift = -((self.counted_at - moment) // _STEP) * _STEP
            moved = [Entry(e.keys, e.stamp + shift, e.weight, e.expires + shift) for e in self.rates]
            self.ctx.corrections.add([*map(Entry.refund, self.rates), *moved])
            self.rates, self.counted_at = moved, self.counted_at + shift


async def attempt(ctx: Context, job: Job, go: Go) -> Attempt:
    route, timing = job.route, _Timing(ctx, go, go.rates, go.at)
    adapter, health = route.adapter, route.health
    health.breaker.attempting(go.at)
    health.budget.add(-1 if go.message.tries else route.upstream.retry.budget, go.at)
    stream = go.call.operation == "other" and not job.logged and job.origin == "caller"
    try:
        response = await ctx.transport.send(
            route.upstream, request := _request(job, go), stream=stream, may_write=timing.may_write
        )
        if (
            response.status in redirects.NOT_TAKEN
            and go.call.operation != "other"
            and request.method not in READS
        ):
            response = await _follow(ctx, job, request, response)
    except redirects.NotFollowed as error:
        result = Attempt(
            Reply(Outcome.NOT_SENT), answers.error(adapter, 502, f"{error}; nothing was sent"), str(error)
        )
    except NeverSent as error:
        await _refund(ctx, timing.rates)
        response = answers.error(adapter, 502, f"{error}; nothing was sent")
        result = Attempt(
            Reply(Outcome.NOT_SENT, retriable=True), response, str(error), was_stale=timing.was_stale
        )
    except NoAnswer as error:
        response = answers.error(adapter, 504 if error.timed_out else 502, f"{error}; it may have been sent")
        result = Attempt(Reply(Outcome.UNKNOWN, retriable=True), response, str(error))
    else:
        reply, now = adapter.judge(go.call, response), ctx.clock.now()
        wait = 0 if reply.outcome is Outcome.SENT else retry_after(response, now)
        result = Attempt(reply, response, f"HTTP {response.status}", wait)
        timing.answered(health, now)

    if not timing.was_stale:
        _take_note(ctx, job, go, result)
    return result


async def _follow(ctx: Context, job: Job, request: Request, response: Response) -> Response:
    upstream = job.route.upstream
    for _ in range(redirects.MOST_FOLLOWED):
        url, request = redirects.follow(upstream.url, job.route.adapter.hosts, request, response)
        upstream = replace(upstream, url=url)
        response = await ctx.transport.send(upstream, request, stream=False, may_write=lambda: True)
        if response.status not in redirects.NOT_TAKEN:
            return response
    raise redirects.NotFollowed("the provider keeps redirecting; check this upstream's url")


def _request(job: Job, go: Go) -> Request:
    adapter, call = job.route.adapter, go.call
    if call.takes_line and not call.line and job.route.upstream.pool:
        call = adapter.read(adapter.with_line(call, go.message.fields["line"]))
    if call.send_at or call.lifetime is not None:
        call = expiry.brought_up_to_date(adapter, call, job.asked_at, go.at)
    return adapter.with_key(call, job.key) if job.key else call.request


async def _refund(ctx: Context, rates: list[Entry]) -> None:
    ctx.corrections.add([entry.refund() for entry in rates])
    await ctx.corrections.flush()


def _take_note(ctx: Context, job: Job, go: Go, result: Attempt) -> None:
    route, reply, now = job.route, result.reply, ctx.clock.now()
    ctx.observer.attempted(route.name, reply.outcome, now - go.at)
    route.health.breaker.record(failed=reply.retriable and not reply.limited, now=now)
    if go.message.tries and not reply.retriable:
        route.health.budget.add(1, now)
        ctx.room.nudge(obstacles.key_of(route.name, "retry-budget"))


async def hold_back_others(ctx: Context, job: Job, go: Go, result: Attempt) -> None:
    """The provider's limit is reached, so everything else that draws on it should wait too."""
    route = job.route
    named = [
        b.charge.keys[0]
        for b in go.judgement.bookings
        if b.demand.policy.name == f"{route.name}/{result.reply.policy}"
    ]
    if named:
        key = named[0]
    elif result.reply.policy and not result.reply.retriable:
        return  # a quota that no policy here describes: its traffic cannot be told from the rest
    elif go.call.buckets:
        key = obstacles.bucket_key(ctx, route.name, go.call.buckets[0])
    else:
        return
    until = ctx.clock.now() + _provider_pause(job, result)
    await ctx.store.transact(lambda tx: gate.hold(tx, route.name, key, until))


def _provider_pause(job: Job, result: Attempt) -> int:
    if "Retry-After" in result.response.headers:
        return result.retry_after
    return min(job.route.upstream.retry.backoff.first, 2 * SECOND) if result.reply.retriable else _QUOTA_PROBE


def next_attempt_at(ctx: Context, job: Job, message: Message, result: Attempt) -> int | None:
    """None if there must be no other."""
    retry, reply = job.route.upstream.retry, result.reply
    # A caller is told of a spent quota at once. The outbox has nobody to tell, and time to wait.
    if not (reply.retriable or (reply.limited and job.origin == "outbox")):
        return None
    if message.tries >= retry.attempts or job.origin == "gateway":
        return None
    pause = _provider_pause(job, result) if reply.limited else result.retry_after
    at = ctx.clock.now() + max(pause, backoff(retry.backoff, message.tries, ctx.rng))
    if reply.outcome is Outcome.UNKNOWN and not job.can_keep and not job.call.dedupes_for:
        return None  # `unknown: resend` is about messages
    is_risky = reply.outcome is Outcome.UNKNOWN or (
        message.in_doubt and message.dedupes_until > message.trying_since
    )
    return at if not is_risky or recovery.may_repeat(job.route, message, at) else None
