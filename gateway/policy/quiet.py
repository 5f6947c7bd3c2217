"""Several quiet policies on one call. One may end where another begins, so none can promise a time alone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

from gateway.clock import NEVER
from gateway.config.model import QuietHours
from gateway.policy import periods
from gateway.policy.checks import Check

_EVERYBODY = ""


def join(checks: Iterable[Check], ahead: int) -> None:
    """Move the end of each quiet to the first moment that all leave open for that recipient."""
    quiet = [
        (check, rule)
        for check in checks
        if isinstance(rule := check.policy.rule, QuietHours) and not check.policy.shadow
    ]
    if len(quiet) < 2 or not any(check.fit.full for check, _ in quiet):
        return
    by_tag: defaultdict[str, list[tuple[QuietHours, periods.Zones]]] = defaultdict(list)
    for check, rule in quiet:
        for tag, address in _covered(check):
            by_tag[tag].append((rule, periods.zones_for(rule, address)))

    opens = cache(periods.quiet_until)
    for check, _ in quiet:
        for key, until in check.fit.full.items():
            tag = key.removeprefix(check.prefix)
            together = (*by_tag[tag], *by_tag[_EVERYBODY])
            check.fit.full[key] = (
                until if until == NEVER else min(opens(together, until - ahead) + ahead, NEVER)
            )


def _covered(check: Check) -> Iterator[tuple[str, str]]:
    if check.by:
        yield from ((target.tag, target.address) for target in check.targets)
    else:
        yield _EVERYBODY, ""
