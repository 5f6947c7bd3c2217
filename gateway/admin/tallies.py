"""Counters and histograms for the hot path: plain integers until they are scraped.

prometheus-client's own take a lock and several calls for each event, and a send makes about ten.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from gateway.clock import SECOND

_BUCKETS = (5, 25, 100, 250, 500, 1000, 2500, 10_000, 30_000, 100_000)  # milliseconds


class Tally(Collector):
    def __init__(self, name: str, help: str, *labels: str) -> None:
        self._name, self._help, self._labels = name, help, labels
        self.counts: defaultdict[tuple[str, ...], int] = defaultdict(int)

    def collect(self) -> Iterable[CounterMetricFamily]:
        family = CounterMetricFamily(self._name, self._help, labels=self._labels)
        for values, count in self.counts.items():
            labels = {name: str(value) for name, value in zip(self._labels, values, strict=True) if value}
            family.add_sample(f"{self._name}_total", labels, count)
        return [family]

    def totals(self, outer: str, inner: str) -> defaultdict[str, Counter[str]]:
        """By two of its labels."""
        found: defaultdict[str, Counter[str]] = defaultdict(Counter)
        first, second = self._labels.index(outer), self._labels.index(inner)
        for values, count in self.counts.items():
            if count:
                found[str(values[first])][str(values[second])] += count
        return found


class Timings(Collector):
    """By upstream."""

    def __init__(self, name: str, help: str) -> None:
        self._name, self._help = name, help
        self._counts: defaultdict[str, list[int]] = defaultdict(lambda: [0] * (len(_BUCKETS) + 1))
        self._sums: defaultdict[str, int] = defaultdict(int)

    def observe(self, upstream: str, elapsed: int) -> None:
        self._counts[upstream][bisect_left(_BUCKETS, elapsed)] += 1
        self._sums[upstream] += elapsed

    def collect(self) -> Iterable[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._help, labels=["upstream"])
        bounds = [*(str(bound / SECOND) for bound in _BUCKETS), "+Inf"]
        for upstream, counts in self._counts.items():
            family.add_metric(
                [upstream], list(zip(bounds, accumulate(counts), strict=True)), self._sums[upstream] / SECOND
            )
        return [family]
