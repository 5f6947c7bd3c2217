"""Holding what happened against what a test expects."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gateway.config.units import format_duration
from gateway.simulation.suite import Expectation

# A paced window is a little longer than it is written, and a large limit's is rounded up by 0.1%.
_SLACK = 200


@dataclass(frozen=True, slots=True)
class Outcome:
    """Of one message."""

    status: str
    policy: str
    after: int  # from its arrival
    retry_after: int | None = None
    trimmed: int = 0

    @property
    def was_held(self) -> bool:
        return bool(self.policy or self.after)


@dataclass(slots=True)
class Happened:
    outcomes: list[Outcome] = field(default_factory=list)
    flagged: set[str] = field(default_factory=set)


def differences(expected: Expectation, happened: Happened) -> Iterator[tuple[str, str]]:
    """Each as what was expected, and what there was instead."""
    outcomes = happened.outcomes
    counts = Counter(outcome.status for outcome in outcomes)
    if expected.status and set(counts) != {expected.status}:
        yield expected.status, _in_words(outcomes)
    if expected.counts and +Counter(expected.counts) != counts:
        yield (
            ", ".join(f"{count:,} {status}" for status, count in expected.counts.items()),
            _in_words(outcomes),
        )

    policies = {outcome.policy for outcome in outcomes if outcome.was_held}
    if expected.policy and not (policies and all(_is_named(each, expected.policy) for each in policies)):
        yield f"policy {expected.policy}", _in_words(outcomes)
    longest = max((outcome.after for outcome in outcomes), default=None)
    if expected.after is not None and not _is_about(longest, expected.after):
        yield f"after {format_duration(expected.after)}", f"after {_span(longest)}"
    retry = next((each.retry_after for each in outcomes if each.status in ("rejected", "deferred")), None)
    if expected.retry_after is not None and not _is_about(retry, expected.retry_after):
        yield f"retry_after {format_duration(expected.retry_after)}", f"retry_after {_span(retry)}"
    trimmed = sum(outcome.trimmed for outcome in outcomes)
    if expected.trimmed is not None and trimmed != expected.trimmed:
        yield f"{expected.trimmed:,} trimmed", f"{trimmed:,} trimmed"
    if expected.flagged is not None and not _are_named(happened.flagged, expected.flagged):
        yield _flags(expected.flagged), _flags(sorted(happened.flagged))


def _is_named(policy: str, name: str) -> bool:
    """An upstream's own policy may be named without the upstream."""
    return name in (policy, policy.partition("/")[2])


def _are_named(policies: set[str], names: Sequence[str]) -> bool:
    return all(any(_is_named(policy, name) for name in names) for policy in policies) and all(
        any(_is_named(policy, name) for policy in policies) for name in names
    )


def _is_about(actual: int | None, expected: int) -> bool:
    return actual is not None and expected <= actual <= expected + _SLACK + expected // 1000


def _span(span: int | None) -> str:
    return "never" if span is None else format_duration(span)


def _flags(policies: Sequence[str]) -> str:
    return f"flagged by {', '.join(policies) or 'nothing'}"


def _in_words(outcomes: Sequence[Outcome]) -> str:
    groups = Counter((outcome.status, outcome.policy) for outcome in outcomes)
    parts = (f"{n:,} {status}" + (f" ({policy})" if policy else "") for (status, policy), n in groups.items())
    return ", ".join(parts) or "no message was deferred"
