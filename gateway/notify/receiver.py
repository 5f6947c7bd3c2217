"""How the application's endpoint has been doing, and so when to post to it. A fleet shares this one record.

- A failed notification waits for its own back-off, and others pass it.
- After several failures in a row the receiver is *down*: one trial is made at a time, however many are queued.
- After one success, everything that is due goes.
"""

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import HOUR, MINUTE, SECOND

_FAILURES_UNTIL_DOWN = 5
_FIRST_REST, _LONGEST_REST = SECOND, 30 * SECOND
_FIRST_BACKOFF, _LONGEST_BACKOFF = 2 * SECOND, 5 * MINUTE
_LONGEST_RETRY_AFTER = HOUR
_ABOUT_THE_RECEIVER = frozenset({0, 429, 502, 503, 504})


class Answer(Struct, frozen=True):
    status: int  # 0 if there was none
    reason: str
    retry_after: int = 0

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300


class Receiver(Struct, frozen=True, omit_defaults=True):
    poster: str = ""  # the one gateway that posts
    leased_until: int = 0
    failures: int = 0  # in a row
    trials: int = 0  # since it went down
    rests_until: int = 0

    @property
    def is_down(self) -> bool:
        return self.failures >= _FAILURES_UNTIL_DOWN

    def after(self, answer: Answer, now: int, *, was_repeat: bool) -> "Receiver":
        if answer.is_success:  # which does not cut short a pause that it asked for
            return replace(self, failures=0, trials=0)
        rests_until = max(self.rests_until, now + min(answer.retry_after, _LONGEST_RETRY_AFTER))
        # To be refused the same notification again says nothing about the others.
        counts = not was_repeat or answer.status in _ABOUT_THE_RECEIVER
        changed = replace(self, failures=self.failures + counts, rests_until=rests_until)
        if not changed.is_down or self.rests_until > now:  # posts that failed together are one trial
            return changed
        rest = _doubling(_FIRST_REST, self.trials, _LONGEST_REST)
        return replace(changed, trials=self.trials + 1, rests_until=max(rests_until, now + rest))


def backoff(earlier_failures: int) -> int:
    return _doubling(_FIRST_BACKOFF, earlier_failures, _LONGEST_BACKOFF)


def _doubling(first: int, times: int, most: int) -> int:
    return min(first << min(times, 20), most)
