"""Prometheus metrics. Label values come from the policy file, a fixed list or the account's lines, never a request."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector

from gateway.admin.tallies import Tally, Timings
from gateway.admin.unknown_routes import UnknownRoutes
from gateway.delivery.ports import RequestObserver, Result
from gateway.message.record import (
    CANCELLED,
    DEFERRED,
    FAILED,
    REJECTED,
    SENT,
    UNDELIVERABLE,
    UNKNOWN,
    Message,
)
from gateway.providers.base import Outcome

_ENDS = (SENT, UNDELIVERABLE, FAILED, UNKNOWN, CANCELLED, REJECTED)
_NOTIFIED = ("delivered", "failed", "overflowed", "expired")


class Metrics(RequestObserver):
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, help: str, *labels: str) -> Tally:
            registry.register(tally := Tally(f"sendgate_{name}", help, *labels))
            return tally

        def histogram(name: str, help: str) -> Timings:
            registry.register(timings := Timings(f"sendgate_{name}", help))
            return timings

        def gauge(name: str, help: str, *labels: str) -> Gauge:
            return Gauge(f"sendgate_{name}", help, labels, registry=registry)

        self.requests = counter(
            "requests", "Requests answered, by Sendgate-Status.", "upstream", "operation", "status", "client"
        )
        self.messages = counter("messages", "Messages that reached an end.", "upstream", "status")
        self.decisions = counter("policy_decisions", "What each policy decided.", "policy", "decision")
        self.attempts = counter("upstream_attempts", "Attempts at a provider.", "upstream", "outcome")
        self.webhooks = counter("webhooks", "Webhooks received.", "upstream", "result")
        self.receipts = counter(
            "receipts", "Receipts that changed a message.", "upstream", "receipt", "reason"
        )
        self._unknown = counter("unknown_routes", "Writes to a route that is not known.", "upstream")
        self.notifications = counter("notifications", "Notifications posted or dropped.", "result")
        self.reloads = counter("config_reloads", "Reloads of the policy file.", "result")
        self.config_ok = gauge(
            "config_last_reload_successful", "0 while the file on disk is not the one in force."
        )
        self._request_time = histogram("request_duration_seconds", "Time to answer a caller, waits included.")
        self._attempt_time = histogram("upstream_attempt_duration_seconds", "Time one attempt took.")

        # Set at each scrape, by `Gauges`.
        self.usage = gauge("policy_usage_ratio", "Used over max, for the policy's fullest count.", "policy")
        self.closed = gauge(
            "policy_closed_counts", "A failure_rate policy's closed counts.", "policy", "mode"
        )
        self.outbox = gauge(
            "outbox_messages", "Messages that wait for their time or for an operator.", "status"
        )
        self.oldest = gauge("outbox_oldest_age_seconds", "Age of the oldest deferred message.")
        self.overdue = gauge("outbox_overdue_seconds", "How far the outbox has fallen behind its schedule.")
        self.undeliverable = gauge(
            "undeliverable_ratio", "Of messages sent or undeliverable since start, the latter."
        )
        self.held = gauge(
            "held_messages", "Deferred because the provider refuses their credential.", "upstream"
        )
        self.queued_notifications = gauge("queued_notifications", "Not yet taken by the application.")
        self.line_state = gauge(
            "line_state", "1 for the state that its provider says a line is in.", "upstream", "line", "state"
        )
        self.pauses = gauge("pauses", "How many upstreams, clients and campaigns are paused.", "kind")
        self.paused = gauge("upstream_paused", "1 while an operator has paused the upstream.", "upstream")
        self.breaker = gauge("upstream_breaker_open", "1 while the circuit breaker is open.", "upstream")
        self.waiting = gauge("waiting_requests", "Requests held in this process until there is room.")
        self.store_up = gauge("store_up", "1 while the store answers and takes new messages.")
        self.store_used = gauge("store_used_ratio", "The share of the store's room that is in use.")
        self.records_shed = counter("records_shed", "Finished records deleted early to make room.")
        self.clock_ahead = gauge("clock_ahead_seconds", "The gateway's time less the clock's, after a step.")
        self.loop_up = gauge("loop_up", "0 while a background loop is stuck or keeps failing.", "loop")
        self.loop_restarts = counter("loop_restarts", "Restarts of a background loop.", "loop")
        self.log_lines_lost = counter("log_lines_lost", "Log lines that could not be written.")

        self.unknown_routes = UnknownRoutes()
        self.store_up.set(1)
        self.config_ok.set(1)
        self.reloads.counts.update({("success",): 0, ("failure",): 0})
        self.notifications.counts.update({(result,): 0 for result in _NOTIFIED})

    def answered(self, upstream: str, operation: str, client: str, result: Result, elapsed: int) -> None:
        self.requests.counts[upstream, operation, result.status, client] += 1
        self._request_time.observe(upstream, elapsed)

    def decided(self, decisions: Mapping[str, str]) -> None:
        for labels in decisions.items():
            self.decisions.counts[labels] += 1

    def attempted(self, upstream: str, outcome: Outcome, elapsed: int) -> None:
        self.attempts.counts[upstream, outcome] += 1
        self._attempt_time.observe(upstream, elapsed)

    def settled(self, message: Message) -> None:
        if message.status is not DEFERRED:
            self.messages.counts[message.upstream, message.status] += 1
            if message.receipt:
                self.receipted(message)

    def receipted(self, message: Message) -> None:
        if message.shown_receipt:
            self.receipts.counts[message.upstream, message.receipt, message.receipt_reason] += 1

    def received(self, upstream: str, result: str) -> None:
        self.webhooks.counts[upstream, result] += 1

    def notified(self, result: str) -> None:
        self.notifications.counts[result,] += 1

    def unknown_route(self, upstream: str, shape: str) -> None:
        self._unknown.counts[upstream,] += 1
        self.unknown_routes.note(upstream, shape)

    def reloaded(self, *, ok: bool) -> None:
        self.reloads.counts["success" if ok else "failure",] += 1
        self.config_ok.set(ok)

    def start_series(self, upstream: str) -> None:
        """A series that starts at 1 hides its first rise from rate()."""
        for status in _ENDS:
            self.messages.counts.setdefault((upstream, status), 0)
        for outcome in Outcome:
            self.attempts.counts.setdefault((upstream, outcome), 0)
        self._unknown.counts.setdefault((upstream,), 0)
