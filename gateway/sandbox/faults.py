"""What goes wrong, and when. `_before` faults strike before the provider acts, `_after` ones after."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any, Literal, get_args

from gateway.sandbox.settings import Adjustable

Fault = Literal[
    "error_before",
    "error_after",
    "html_before",
    "html_after",
    "drop_before",
    "drop_after",
    "hang_before",
    "hang_after",
    "throttle",
    "unavailable",
]
FAULTS: tuple[Fault, ...] = get_args(Fault)

_POLLED = ("/lines/usage", "/lines/state")  # asked for in the background, so they would upset a script


@dataclass(slots=True)
class Faults(Adjustable):
    """Each fault's share of requests, from 0 to 1. At most one strikes a request."""

    error_before: float = 0  # `error_status`, in the provider's shape
    error_after: float = 0
    html_before: float = 0  # 502 with a body that is not JSON
    html_after: float = 0
    drop_before: float = 0  # the connection closes with no answer
    drop_after: float = 0
    hang_before: float = 0  # no answer until the client gives up
    hang_after: float = 0
    throttle: float = 0  # 429 with Retry-After
    unavailable: float = 0  # 503 with Retry-After

    latency: float = 0  # seconds between acting and answering
    jitter: float = 0  # up to this many seconds before a request counts as arrived
    error_status: Literal[500, 502, 503, 504, 524] = 500
    retry_after: int = 1
    upcoming: list[Fault | None] = field(default_factory=list)  # scripted; None lets a request through
    seed: int = 0

    _streams: dict[tuple[str, int], Random] = field(default_factory=dict, init=False, repr=False)

    def script(self, *faults: Fault | None, times: int = 1) -> None:
        """Queue faults for the next requests, ahead of the shares."""
        self.update(upcoming=self.upcoming + list(faults) * times)

    def clear(self) -> None:
        self.update(**dict.fromkeys(FAULTS, 0), latency=0, jitter=0, upcoming=[])

    def draw(self, path: str = "") -> Fault | None:
        if self.upcoming and not path.endswith(_POLLED):
            return self.upcoming.pop(0)
        roll = self._random("fault")
        for fault in FAULTS:
            roll -= getattr(self, fault)
            if roll < 0:
                return fault
        return None

    def arrival_delay(self) -> float:
        return self.jitter and self.jitter * self._random("jitter")

    def _check_together(self, changes: Mapping[str, Any]) -> None:
        if round(sum(changes.get(fault, getattr(self, fault)) for fault in FAULTS), 9) > 1:
            raise ValueError("shares run from 0 to 1, and together cannot pass 1")

    def _random(self, purpose: str) -> float:
        # One stream per purpose, so that turning jitter on does not move the faults.
        key = (purpose, self.seed)
        if key not in self._streams:
            self._streams[key] = Random(repr(key))
        return self._streams[key].random()
