"""One count of a `failure_rate` policy, as a state machine.

    open --too many failures--> closed --`pause`--> trying --enough trials succeed, or stay silent--> open
                                  ^-------------too many trials fail----'

Each closing begins a round. A message counts only in the round in which it was admitted, so the receipts of what
went before a closing neither decide its trials nor close the count again.
"""

from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import MINUTE
from gateway.config.model import FailureRate

State = Literal["open", "closed", "trying"]
Outcomes = dict[str, bool]  # whether each of the latest messages failed, oldest first

_LONGEST_SILENCE = 5 * MINUTE


class Gate(Struct, frozen=True, omit_defaults=True):
    closed_at: int = 0  # it names the round; 0 if the count has never closed
    is_open: bool = True
    trials: dict[str, bool | None] = {}  # whether each failed, or None while that is not known
    last_trial: int = 0

    def state(self, rule: FailureRate, now: int) -> State:
        if self.is_open:
            return "open"
        if now < self.closed_at + rule.pause:
            return "closed"
        return "open" if len(self.trials) >= rule.trials and now >= self._silence_ends(rule) else "trying"

    def refuses_until(self, rule: FailureRate, now: int) -> int:
        """0 if a message may go now."""
        match self.state(rule, now):
            case "closed":
                return self.closed_at + rule.pause
            case "trying" if len(self.trials) >= rule.trials:
                return self._silence_ends(rule)
        return 0

    def closed(self, now: int) -> "Gate":
        return Gate(max(now, self.closed_at + 1), is_open=False)

    def with_trial(self, message: str, now: int) -> "Gate":
        return replace(self, trials=self.trials | {message: None}, last_trial=now)

    def without_trial(self, message: str) -> "Gate":
        return replace(self, trials={each: failed for each, failed in self.trials.items() if each != message})

    def after_trial(self, rule: FailureRate, message: str, now: int, *, failed: bool) -> "Gate":
        trials, tolerated = self.trials | {message: failed}, rule.tolerated(rule.trials)
        results = list(trials.values())
        if results.count(True) > tolerated:
            return self.closed(now)
        if results.count(False) >= rule.trials - tolerated:
            return Gate(self.closed_at)
        return replace(self, trials=trials)

    def _silence_ends(self, rule: FailureRate) -> int:
        return self.last_trial + min(rule.pause, _LONGEST_SILENCE)


def latest(outcomes: Outcomes, rule: FailureRate) -> Outcomes:
    return dict(list(outcomes.items())[-rule.of_last :])


def are_too_bad(outcomes: Outcomes, rule: FailureRate) -> bool:
    """The share is of `of_last` even while there are fewer, so a new count's first failure does not close it."""
    return sum(outcomes.values()) > rule.tolerated(rule.of_last)
