"""A `max` that grows from each count's first known message."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.config.model import Ramp
from gateway.policy.checks import Check
from gateway.store.base import Transaction

_IDLE_FOR = 400 * DAY  # after which a count starts again
_OF_A_LINE = {"upstream", "account", "line"}


def current(tx: Transaction, checks: Iterable[Check], upstream: str) -> Iterator[Check]:
    """Each check with the maximum that it has grown to. One over several recipients may become several."""
    for check in checks:
        if (ramp := check.policy.ramp) is None or check.unit == "gap":
            yield check
            continue
        by_start = defaultdict(list)
        for key, start in _starts(tx, check, upstream).items():
            by_start[start].append(key)
        for start, ledgers in by_start.items():
            charge = replace(check.charge, keys=ledgers, max=ramp.at(tx.now - start))
            yield replace(check, charge=charge, asked=charge, ramps_from=start)


def grown_to(tx: Transaction, ramp: Ramp, ledger: str, count: str, upstreams: Iterable[str]) -> int:
    """For showing: as the count's latest message found it, or else as history suggests."""
    known = tx.get_many([keys.first_use(ledger)]) or tx.get_many(
        [name for each in upstreams for name in _history(each, count)]
    )
    return ramp.at(tx.now - min(map(int, known.values()), default=tx.now))


def sooner(tx: Transaction, check: Check, full: dict[str, int]) -> dict[str, int]:
    """A full ledger may have room by growing before it has by emptying."""
    ramp, charge = check.policy.ramp, check.asked
    assert ramp
    if (
        grown := check.ramps_from + ramp.time_to(charge.max + charge.cost)
    ) >= NEVER or charge.cost > charge.max:
        return full
    still_full = tx.measure(replace(charge, max=charge.max + charge.cost)).full
    return {key: min(until, max(grown, still_full.get(key, 0))) for key, until in full.items()}


def note_sent(tx: Transaction, checks: Iterable[Check]) -> None:
    for check in checks:
        for key in check.charge.keys if check.ramps_from else ():
            tx.put(keys.first_use(key), b"%d" % check.ramps_from, tx.now + _IDLE_FOR)


def note_history(tx: Transaction, upstream: str, line: str, at: int) -> None:
    """A message from this line, whatever the policies are. A ramp that is added later starts from the first."""
    for name in {keys.first_sent(upstream, ""), keys.first_sent(upstream, line)}:
        if at < int(tx.get(name) or NEVER):
            tx.put(name, b"%d" % at, NEVER)


def _starts(tx: Transaction, check: Check, upstream: str) -> dict[str, int]:
    history = [] if check.by else _history(upstream, check.count)
    known = {
        name: int(at) for name, at in tx.get_many([*history, *map(keys.first_use, check.charge.keys)]).items()
    }
    earliest = min([tx.now, *(known[name] for name in history if name in known)])
    starts = {key: min(earliest, known.get(keys.first_use(key), NEVER)) for key in check.charge.keys}
    for target in check.targets if check.by else ():
        if (key := check.prefix + getattr(target, check.by or "")) in starts:
            starts[key] = min([starts[key], *target.contact.told.values()])
    return starts


def _history(upstream: str, count: str) -> list[str]:
    values = keys.parse_count_name(count)
    return [keys.first_sent(upstream, values.get("line", ""))] if values.keys() <= _OF_A_LINE else []
