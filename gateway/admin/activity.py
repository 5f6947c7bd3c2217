"""What this gateway has done lately, read off its metrics so that the proxy pays nothing for it."""

from collections import Counter, defaultdict, deque
from itertools import pairwise

from gateway.admin.exchange import Document, moment
from gateway.admin.metrics import Metrics
from gateway.admin.tallies import Tally
from gateway.clock import MINUTE, SECOND, Clock

STEP = 5 * SECOND
SPAN = 10 * MINUTE


def totals(counter: Tally, outer: str, inner: str) -> dict[str, Counter[str]]:
    """A counter's values by two of its labels."""
    found: dict[str, Counter[str]] = defaultdict(Counter)
    for family in counter.collect():
        for sample in family.samples:
            if sample.name.endswith("_total") and sample.value:
                found[str(sample.labels[outer])][str(sample.labels[inner])] += int(sample.value)
    return found


class Traffic:
    """Requests by outcome, in steps."""

    def __init__(self, metrics: Metrics, clock: Clock) -> None:
        self._metrics = metrics
        self._clock = clock
        self._readings = deque[tuple[int, Counter[str]]](maxlen=SPAN // STEP)

    def steps(self) -> list[Document]:
        """Oldest first. The last is still filling."""
        readings = pairwise([*self._readings, self._read()])
        return [{"at": moment(at), "requests": after - before} for (at, before), (_, after) in readings]

    async def sample(self) -> int:
        self._readings.append(self._read())
        return STEP

    def _read(self) -> tuple[int, Counter[str]]:
        by_upstream = totals(self._metrics.requests, "upstream", "status")
        return self._clock.now(), sum(by_upstream.values(), Counter())
