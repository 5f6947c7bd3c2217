"""How an upstream is doing, as one gateway sees it. One client's trouble, or one operation's, stays its own."""

from collections import defaultdict

from gateway.clock import SECOND
from gateway.delivery.attempts.breaker import CircuitBreaker, RetryBudget
from gateway.delivery.attempts.credentials import Credentials
from gateway.delivery.job import Job
from gateway.providers.base import KEPT_OPERATIONS
from gateway.shares import Shared

_ROUND_TRIP_MEMORY = 60 * SECOND
_UNKNOWN = 10**9


class Circuit:
    def __init__(self) -> None:
        self.breaker = CircuitBreaker()
        self.budget = RetryBudget()


class Health:
    def __init__(self) -> None:
        self.circuits: defaultdict[tuple[str, str], Circuit] = defaultdict(Circuit)  # by client and operation
        self.credentials = Credentials()
        # In use, or about to be. Each client's messages, and its other calls, have a share.
        self.connections = Shared()
        self._fastest = _UNKNOWN  # round trip
        self._fastest_since = 0

    @property
    def is_failing(self) -> bool:
        """For somebody's messages."""
        return any(
            c.breaker.is_open for (_, operation), c in self.circuits.items() if operation in KEPT_OPERATIONS
        )

    def take_connection(self, job: Job) -> bool:
        upstream = job.upstream
        sources = 2 * len(upstream.clients.allowed) or 2
        return self.connections.take((job.client, job.can_defer), upstream.config.connections, sources)

    def has_connection(self, job: Job) -> bool:
        if is_free := self.take_connection(job):
            self.give_back_connection(job)
        return is_free

    def give_back_connection(self, job: Job) -> None:
        self.connections.give_back((job.client, job.can_defer))

    def excess_latency(self, round_trip: int, now: int) -> int:
        """How much longer than the fastest recent one a round trip took. At first, all of it: they may all be slow."""
        if now - self._fastest_since > _ROUND_TRIP_MEMORY:
            self._fastest, self._fastest_since = _UNKNOWN, now
        self._fastest = min(self._fastest, round_trip)
        return round_trip - self._fastest if now - self._fastest_since > SECOND else round_trip
