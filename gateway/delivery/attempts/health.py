"""What keeps retries from becoming a storm. Each gateway keeps its own, per upstream."""

from gateway.clock import SECOND
from gateway.config.model import Breaker, UpstreamConfig

_STARTING_RETRIES = 20
_MOST_RETRIES_SAVED = 100
_FREE_RETRIES_PER_SECOND = 2  # so that a quiet upstream can retry at all
_ROUND_TRIP_MEMORY = 60 * SECOND
_UNKNOWN = 10**9


class CircuitBreaker:
    """Closed until enough attempts in a row fail. Then open, but for one trial per cooldown, until one succeeds."""

    def __init__(self) -> None:
        self.next_trial = 0  # while it is open
        self._failures = 0

    @property
    def is_open(self) -> bool:
        return bool(self.next_trial)

    def record(self, settings: Breaker, now: int, *, failed: bool) -> None:
        self._failures = self._failures + 1 if failed else 0
        self.next_trial = (
            (self.next_trial or now + settings.cooldown) if self._failures >= settings.failures else 0
        )


class RetryBudget:
    """First attempts earn retries, and a retry that succeeds is given back."""

    def __init__(self) -> None:
        self._balance = float(_STARTING_RETRIES)
        self._counted_to = 0

    def available_at(self) -> int:
        return self._counted_to + round((1 - self._balance) * SECOND / _FREE_RETRIES_PER_SECOND)

    def add(self, retries: float, now: int) -> None:
        if self._balance < _STARTING_RETRIES:
            earned = (now - self._counted_to) * _FREE_RETRIES_PER_SECOND / SECOND
            self._balance = min(_STARTING_RETRIES, self._balance + earned)
        self._balance = min(_MOST_RETRIES_SAVED, self._balance + retries)
        self._counted_to = now


class Health:
    def __init__(self) -> None:
        self.breaker = CircuitBreaker()
        self.budget = RetryBudget()
        self.connections = 0  # in use, or about to be
        self._fastest = _UNKNOWN  # round trip
        self._fastest_since = 0

    def take_connection(self, upstream: UpstreamConfig) -> bool:
        is_free = self.connections < upstream.connections
        self.connections += is_free
        return is_free

    def attempting(self, upstream: UpstreamConfig, now: int, *, is_retry: bool) -> None:
        if self.breaker.next_trial:
            self.breaker.next_trial = now + upstream.breaker.cooldown
        self.budget.add(-1 if is_retry else upstream.retry.budget, now)

    def excess_latency(self, round_trip: int, now: int) -> int:
        """How much longer than the fastest recent one a round trip took. At first, all of it: they may all be slow."""
        if now - self._fastest_since > _ROUND_TRIP_MEMORY:
            self._fastest, self._fastest_since = _UNKNOWN, now
        self._fastest = min(self._fastest, round_trip)
        return round_trip - self._fastest if now - self._fastest_since > SECOND else round_trip
