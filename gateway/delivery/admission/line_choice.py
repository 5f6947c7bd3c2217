"""Which line a send that names none is judged on."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from itertools import count

from gateway import keys
from gateway.clock import SECOND
from gateway.delivery.pools import on_line
from gateway.delivery.progress import Progress
from gateway.policy.blocks import Block, severity
from gateway.policy.checks import Verdict
from gateway.policy.subject import Subject
from gateway.providers.base import OPT_OUT
from gateway.upstreams import Upstream

_REMEMBERED_FOR = SECOND  # so long may room that another gateway has made go unseen

Assess = Callable[[Subject, bool], Verdict]
Blocked = dict[str, tuple[int, int, bool]]  # by line, the severity of what blocks it


class LineChoice:
    """It remembers which lines were blocked, so that a large pool costs no more than a small one.

    That only spares it from asking. Whichever line it chooses has been judged in this transaction.
    """

    def __init__(self, reliefs: Callable[[], int]) -> None:
        self._reliefs = reliefs  # how often this gateway has made room before its time
        self._turns: defaultdict[str, Iterator[int]] = defaultdict(count)
        self._blocked: defaultdict[Hashable, Blocked] = defaultdict(dict)  # for each kind of send
        self._known_at = (0, 0)

    def choose(
        self, assess: Assess, progress: Progress, subject: Subject, presumed: str, now: int
    ) -> Verdict:
        """A contact's own line; or else the next one with room, or the one with the best prospects."""
        upstream = progress.job.upstream
        pool = upstream.config.pool
        for target in subject.targets:
            if (own := target.contact.lines.get(upstream.name)) and (own in pool or not pool):
                return assess(on_line(subject, own), False)
        if not pool:
            return assess(on_line(subject, presumed), False)

        if progress.turn is None:
            progress.turn = next(self._turns[upstream.name])
        first, verdicts = progress.turn % len(pool), []
        if not _of_its_line(upstream, verdict := assess(on_line(subject, pool[first]), True)):
            return verdict
        blocked = self._remembered(upstream, verdict, now) if progress.job.origin == "caller" else {}
        untried = (
            line
            for line in (*pool[first + 1 :], *pool[:first])
            if line not in blocked or blocked[line][1] <= now
        )
        while blocks := _of_its_line(upstream, verdict):
            verdicts.append(verdict)
            if for_everybody := [severity(block) for block in blocks if not block.targets]:
                blocked[verdict.subject.fields["line"]] = max(for_everybody)
            if (line := next(untried, None)) is None:
                best = min(blocked, key=blocked.__getitem__, default="")
                if best and all(each.subject.fields["line"] != best for each in verdicts):
                    verdicts.append(assess(on_line(subject, best), True))
                return min(verdicts, key=lambda each: max(map(severity, each.blocks), default=()))
            verdict = assess(on_line(subject, line), True)
        return verdict

    def _remembered(self, upstream: Upstream, verdict: Verdict, now: int) -> Blocked:
        if self._known_at != (known_at := (now // _REMEMBERED_FOR, self._reliefs())):
            self._known_at = known_at
            self._blocked.clear()
        fields = verdict.subject.fields
        asked = [
            (c.prefix.replace(fields["line"], ""), c.asked.cost)
            for c in (*verdict.checks, *verdict.watched)
            if not c.by
        ]
        others = [fields.get(name) for name in upstream.rulebook.fields - {"line", "content"}]
        return self._blocked[upstream, verdict.subject.send_at, *asked, *others]


def _of_its_line(upstream: Upstream, verdict: Verdict) -> list[Block]:
    """The blocks that another line might not have."""
    line, about_lines = verdict.subject.fields["line"], upstream.rulebook.about_lines
    return [
        block
        for block in verdict.blocks
        if block.policy == OPT_OUT
        or line in block.key
        or (block.policy in about_lines and block.key != keys.any_line(block.policy))
    ]
