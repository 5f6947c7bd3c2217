"""A replay in words and figures."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from rich.table import Table

from gateway.clock import SECOND, rfc3339
from gateway.config.units import format_duration
from gateway.simulation.replay import Fate, Replay
from gateway.simulation.simulator import unrouted_in_words

_IN_WORDS = {"delayed": "sent after a delay", "received": "webhooks received", "replayed": "repeats"}
_NOT_SENT = ("rejected", "undeliverable", "cancelled")


def summarise(replay: Replay) -> Iterator[str | Table]:
    totals: Counter[str] = Counter()
    by_policy: defaultdict[str, Counter[str]] = defaultdict(Counter)
    longest: Counter[str] = Counter()
    for fate in replay.fates():
        totals[outcome := "delayed" if fate.delay else fate.status] += 1
        if fate.policy:
            by_policy[fate.policy][outcome] += 1
            longest[fate.policy] = max(longest[fate.policy], fate.delay)

    yield f"{replay.config.path.name}, {totals.total():,} lines: {_listed(totals) or 'nothing to replay'}."
    if replay.unrouted:
        yield unrouted_in_words(replay.unrouted, "line")
    if replay.trimmed:
        yield f"Recipients trimmed from sends to several: {_listed(replay.trimmed)}."

    table = Table(box=None, pad_edge=False)
    table.add_column("Policy", no_wrap=True)
    for heading in ("Delayed", "Longest", "Refused", "Peak use", *(["Trimmed"] if replay.trimmed else [])):
        table.add_column(heading, justify="right", no_wrap=True)
    names = [policy.name for policy in replay.config.all_policies() if policy.enabled]
    for name in dict.fromkeys([*names, *by_policy, *replay.trimmed_by]):
        counts, peak = by_policy[name], replay.peaks.get(name)
        table.add_row(
            name,
            f"{counts['delayed']:,}",
            _span(longest[name]) if longest[name] else "-",
            f"{sum(counts[status] for status in _NOT_SENT):,}",
            f"{peak.used:,} of {peak.max:,}" if peak else "-",
            *([f"{replay.trimmed_by[name]:,}"] if replay.trimmed else []),
        )
    if table.rows:
        yield from ("", table, "")
    for (policy, decision), count in sorted(replay.decisions.items()):
        if decision == "shadow":
            yield f"{policy} is a shadow policy, and would have acted on {count:,}."
        elif decision == "unenforced":
            yield f"{policy} could not be enforced on {count:,}: recipients or subscribers were not known."


def changes(replay: Replay, other: Replay) -> Iterator[tuple[Fate, Fate]]:
    """The lines that end differently, or are sent at another time."""
    for mine, theirs in zip(replay.fates(), other.fates(), strict=True):
        if mine != theirs:
            yield mine, theirs


def in_words(fate: Fate) -> str:
    text = f"sent after {_span(fate.delay)}" if fate.delay else fate.status
    return f"{text} ({fate.policy})" if fate.policy else text


def as_json(fate: Fate) -> dict[str, object]:
    sent_at = rfc3339(fate.sent_at) if fate.sent_at else None
    return {"status": fate.status, "policy": fate.policy, "sent_at": sent_at}


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {_IN_WORDS.get(status, status)}" for status, count in counts.most_common())


def _span(span: int) -> str:
    return format_duration(span if span < 10 * SECOND else round(span, -3))
