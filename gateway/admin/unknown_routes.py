"""The writes that this gateway could not class, by the shape of their path: logged once, and kept for the console."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from gateway.clock import DAY, wall_time

log = structlog.get_logger()

MOST_SHAPES = 100  # for each upstream
LONGEST_SHAPE = 200  # characters
KEPT_FOR = DAY  # after a shape's last request
OTHERS = "(other routes)"  # stands for every shape that found no room


@dataclass
class Sighting:
    requests: int = 0
    last_at: int = 0


class UnknownRoutes:
    def __init__(self, now: Callable[[], int] = wall_time) -> None:
        self._now = now
        self._seen: defaultdict[str, dict[str, Sighting]] = defaultdict(dict)  # the longest unseen first

    def note(self, upstream: str, shape: str) -> None:
        seen, shape = self.recent(upstream), shape[:LONGEST_SHAPE]
        if shape not in seen and len(seen) >= MOST_SHAPES:
            shape = OTHERS
        if shape not in seen:
            log.warning("unknown route: no send policy applies to it", upstream=upstream, route=shape)
        seen[shape] = Sighting(seen.pop(shape, Sighting()).requests + 1, self._now())

    def recent(self, upstream: str) -> dict[str, Sighting]:
        seen, horizon = self._seen[upstream], self._now() - KEPT_FOR
        while seen and seen[oldest := next(iter(seen))].last_at <= horizon:
            del seen[oldest]
        return seen
