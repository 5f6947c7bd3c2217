"""Prometheus metrics. Every label value comes from the policy file or a fixed list, never from a request."""

from functools import cache

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from gateway import keys
from gateway.clock import SECOND
from gateway.delivery import gate, usage
from gateway.delivery.gateway import Gateway
from gateway.delivery.message import Message, Status, created_at
from gateway.delivery.ports import Observer, Result
from gateway.providers.base import Outcome
from gateway.store.base import StoreUnavailable

_SECONDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 100)
_IN_OUTBOX = (Status.DEFERRED, Status.UNDELIVERABLE, Status.UNKNOWN)
_ENDS = (Status.SENT, Status.UNDELIVERABLE, Status.FAILED, Status.UNKNOWN, Status.CANCELLED, Status.REJECTED)


class Metrics(Observer):
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, help: str, *labels: str) -> Counter:
            return Counter(f"sendgate_{name}", help, labels, registry=registry)

        def gauge(name: str, help: str, *labels: str) -> Gauge:
            return Gauge(f"sendgate_{name}", help, labels, registry=registry)

        def histogram(name: str, help: str) -> Histogram:
            return Histogram(f"sendgate_{name}", help, ["upstream"], buckets=_SECONDS, registry=registry)

        self.requests = counter(
            "requests", "Requests answered, by Sendgate-Status.", "upstream", "operation", "status"
        )
        self.messages = counter("messages", "Messages that reached an end.", "upstream", "status")
        self.decisions = counter("policy_decisions", "What each policy decided.", "policy", "decision")
        self.attempts = counter("upstream_attempts", "Attempts at a provider.", "upstream", "outcome")
        self.webhooks = counter("webhooks", "Webhooks received.", "upstream", "result")
        self.reloads = counter("config_reloads", "Reloads of the policy file.", "result")
        self.config_ok = gauge(
            "config_last_reload_successful", "0 while the file on disk is not the one in force."
        )
        self._request_time = histogram("request_duration_seconds", "Time to answer a caller, waits included.")
        self._attempt_time = histogram("upstream_attempt_duration_seconds", "Time one attempt took.")
        self._usage = gauge("policy_usage_ratio", "Used over max, for the policy's fullest count.", "policy")
        self._outbox = gauge(
            "outbox_messages", "Messages that wait for their time or for an operator.", "status"
        )
        self._oldest = gauge("outbox_oldest_age_seconds", "Age of the oldest deferred message.")
        self._overdue = gauge("outbox_overdue_seconds", "How far the outbox has fallen behind its schedule.")
        self._undeliverable = gauge(
            "undeliverable_ratio", "Of messages sent or undeliverable since start, the latter."
        )
        self._paused = gauge("upstream_paused", "1 while an operator has paused the upstream.", "upstream")
        self._breaker = gauge("upstream_breaker_open", "1 while the circuit breaker is open.", "upstream")
        self._waiting = gauge("waiting_requests", "Requests held in this process until there is room.")
        self._store_up = gauge("store_up", "1 if the store answered this scrape.")

        self.config_ok.set(1)
        for result in ("success", "failure"):
            self.reloads.labels(result)
        self._ends = dict.fromkeys(Status, 0)
        # Looking a series up costs more than counting in it.
        self._request = cache(self.requests.labels)
        self._message = cache(self.messages.labels)
        self._decision = cache(self.decisions.labels)
        self._attempt = cache(self.attempts.labels)
        self._request_seconds = cache(self._request_time.labels)
        self._attempt_seconds = cache(self._attempt_time.labels)

    def answered(self, upstream: str, operation: str, result: Result, elapsed: int) -> None:
        self._request(upstream, operation, result.status).inc()
        self._request_seconds(upstream).observe(elapsed / SECOND)

    def decided(self, policy: str, decision: str) -> None:
        self._decision(policy, decision).inc()

    def attempted(self, upstream: str, outcome: Outcome, elapsed: int) -> None:
        self._attempt(upstream, outcome).inc()
        self._attempt_seconds(upstream).observe(elapsed / SECOND)

    def settled(self, message: Message) -> None:
        if message.status is not Status.DEFERRED:
            self._message(message.upstream, message.status).inc()
            self._ends[message.status] += 1

    def received(self, upstream: str, result: str) -> None:
        self.webhooks.labels(upstream, result).inc()

    async def scrape(self, gateway: Gateway) -> bytes:
        ctx = gateway.ctx
        self._breaker.clear()
        for name, route in ctx.routes.items():
            self._breaker.labels(name).set(route.health.breaker.is_open)
            for status in _ENDS:  # a series that starts at 1 hides its first rise from rate()
                self._message(name, status)
            for outcome in Outcome:
                self._attempt(name, outcome)
        self._waiting.set(len(ctx.room))
        undeliverable = self._ends[Status.UNDELIVERABLE]
        self._undeliverable.set(undeliverable / max(1, undeliverable + self._ends[Status.SENT]))
        try:
            await self._read_store(gateway)
            self._store_up.set(1)
        except StoreUnavailable:
            self._store_up.set(0)
        return generate_latest(self.registry)

    async def _read_store(self, gateway: Gateway) -> None:
        ctx, upstreams = gateway.ctx, await gateway.ctx.upstream_names()
        for status in _IN_OUTBOX:
            self._outbox.labels(status).set(
                sum([await ctx.store.count(keys.log(name, status)) for name in upstreams])
            )
        firsts = [
            i for name in upstreams for i in await ctx.store.members(keys.log(name, Status.DEFERRED), limit=1)
        ]
        self._oldest.set(max(0, ctx.clock.now() - created_at(min(firsts))) / SECOND if firsts else 0)
        dues = [keys.parse_due_member(member)[0] for member in await ctx.store.members(keys.DUE, limit=1)]
        self._overdue.set(max(0, ctx.clock.now() - dues[0]) / SECOND if dues else 0)

        paused = await ctx.store.transact(
            lambda tx: {name: gate.load(tx, name).paused for name in ctx.routes}
        )
        counts = await usage.by_policy(gateway)
        self._paused.clear()
        for name, is_paused in paused.items():
            self._paused.labels(name).set(is_paused)
        self._usage.clear()
        for policy, fullest in counts.items():
            self._usage.labels(policy).set(fullest[0].ratio if fullest else 0)
