"""What keeps retries from becoming a storm."""

from gateway.clock import SECOND
from gateway.config.model import Breaker

_STARTING_RETRIES = 20
_MOST_RETRIES_SAVED = 100
_FREE_RETRIES_PER_SECOND = 2  # so that a quiet upstream can retry at all


class CircuitBreaker:
    """Closed until enough attempts in a row fail. Then open, but for one trial per cooldown, until one succeeds."""

    def __init__(self) -> None:
        self.next_trial = 0  # while it is open
        self.failures = 0  # in a row

    @property
    def is_open(self) -> bool:
        return bool(self.next_trial)

    def attempting(self, settings: Breaker, now: int) -> None:
        if self.next_trial:
            self.next_trial = now + settings.cooldown

    def record(self, settings: Breaker, now: int, *, failed: bool) -> None:
        self.failures = self.failures + 1 if failed else 0
        self.next_trial = (
            (self.next_trial or now + settings.cooldown) if self.failures >= settings.failures else 0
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
