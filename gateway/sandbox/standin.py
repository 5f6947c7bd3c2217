"""What all stand-ins share: routing, records and the answers that faults give."""

import heapq
import itertools
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from email.utils import formatdate
from typing import ClassVar, Generic, TypeVar

import orjson
from multidict import CIMultiDict

from gateway.sandbox.faults import Fault, Faults
from gateway.sandbox.memory import Record
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.wire import Json, Refusal, Request, Response, Webhook, answer

S = TypeVar("S", bound=Adjustable)
C = TypeVar("C")
Handler = Callable[..., Response]

BAD_GATEWAY = Response(502, {"Content-Type": "text/html"}, b"<html><body>502 Bad Gateway</body></html>")
NO_ANSWER = Response(0, {}, b"")


@dataclass(frozen=True, slots=True)
class Delivery:
    """One message that went out, or one event that was taken."""

    at: float
    id: str
    account: str
    channel: str
    recipients: tuple[str, ...]  # those reached; empty for a segment
    count: int  # subscriptions or people reached
    text: str
    body: Json
    line: str | None = None
    key: str | None = None


@dataclass(frozen=True, slots=True)
class Exchange:
    """One request, exactly as received, and its answer. `status` is 0 where none was given."""

    at: float
    method: str
    target: str
    headers: CIMultiDict[str]
    body: bytes
    status: int
    response: Response
    fault: Fault | None


class StandIn(ABC, Generic[S]):
    name: ClassVar[str]
    settings_type: type[S]

    def __init__(self, now: Callable[[], float] = time.time, **settings: object) -> None:
        self.now = now
        self.settings = self.settings_type()
        self.settings.update(**settings)
        self.faults = Faults()
        self.on_webhook: Callable[[Webhook], None] = lambda webhook: None
        self._routes: dict[tuple[str, int], list[tuple[list[str], Handler]]] = {}
        for route, handler in self.routes().items():
            method, path = route.split(" /")
            pattern = path.split("/")
            self._routes.setdefault((method, len(pattern)), []).append((pattern, handler))
        self.reset()

    @abstractmethod
    def routes(self) -> Mapping[str, Handler]:
        """Handlers by `METHOD /path`. Each gets the request, then the segments that `*` matched."""

    @abstractmethod
    def authenticate(self, request: Request) -> None:
        """Raise the provider's refusal unless the credentials are good."""

    @abstractmethod
    def error_body(self, request: Request, refusal: Refusal) -> Json: ...

    def reset(self) -> None:
        """Forget all traffic. Settings and faults stay."""
        self.requests: Record[Exchange] = Record()
        self.events: Record[Delivery] = Record()
        self.statuses: Counter[int] = Counter()
        self._counters: Counter[str] = Counter()
        self._deliveries: Record[Delivery] = Record()
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def deliveries(self) -> list[Delivery]:
        self.catch_up()
        return self._deliveries

    @property
    def counters(self) -> Counter[str]:
        """Totals since the last reset, however much of the records was dropped."""
        self.catch_up()
        return self._counters

    def handle(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | Iterable[tuple[str, str]],
        body: bytes = b"",
        fault: Fault | None = None,
    ) -> Response:
        """Answer one request. `target` is the raw path and query, without the stand-in's prefix."""
        self.catch_up()
        request = Request(self.now(), method, target, CIMultiDict(headers), body)
        if fault is None:
            response = self._dispatch(request)
        else:
            if fault.endswith("_after"):
                self._dispatch(request)
            response = self._fail(request, fault)
            self._counters["faults"] += 1
        self._counters["requests"] += 1
        self.statuses[response.status] += 1
        exchange = Exchange(
            request.at, method, target, request.headers, body, response.status, response, fault
        )
        self.requests.add(exchange, len(body) + len(response.body))
        return response

    def catch_up(self) -> None:
        """Send what was scheduled and is now due. Every request and every read of the records does this."""
        while self._timers and self._timers[0][0] <= self.now():
            heapq.heappop(self._timers)[2]()

    def _schedule(self, at: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (at, next(self._order), action))

    def _deliver(self, delivery: Delivery) -> None:
        self._deliveries.add(delivery, len(orjson.dumps(delivery.body)))
        self._counters["messages"] += 1
        self._counters["delivered"] += delivery.count

    def _take_event(self, event: Delivery) -> None:
        self.events.add(event, len(orjson.dumps(event.body)))
        self._counters["events"] += 1

    def _limited(self, limit: str, refusal: Refusal) -> Refusal:
        """Count a refusal as owed to one of the provider's limits, whatever its status."""
        self._counters["limited"] += 1
        self._counters[f"limited:{limit}"] += 1
        return refusal

    def _listing(self, request: Request, document: Json) -> Response:
        """Dated by the stand-in's own clock, as its rows are."""
        self._counters["lists"] += 1
        return answer(document, 200, {"Date": formatdate(request.at, usegmt=True)})

    def _path(self, request: Request) -> list[str]:
        return request.segments

    def _dispatch(self, request: Request) -> Response:
        path = self._path(request)
        try:
            for pattern, handler in self._routes.get((request.method, len(path)), ()):
                pairs = list(zip(pattern, path, strict=True))
                if all(expected in ("*", actual) for expected, actual in pairs):
                    self.authenticate(request)
                    return handler(request, *(actual for expected, actual in pairs if expected == "*"))
            raise Refusal(404, "Not found")
        except Refusal as refusal:
            return self._refuse(request, refusal)

    def _refuse(self, request: Request, refusal: Refusal) -> Response:
        headers = {} if refusal.retry_after is None else {"Retry-After": str(refusal.retry_after)}
        return answer(self.error_body(request, refusal), refusal.status, headers)

    def _fail(self, request: Request, fault: Fault) -> Response:
        match fault.partition("_")[0]:
            case "error":
                refusal = Refusal(self.faults.error_status, "Internal server error")
            case "throttle":
                refusal = Refusal(429, "API rate limit exceeded", retry_after=self.faults.retry_after)
            case "unavailable":
                refusal = Refusal(503, "Service unavailable", retry_after=self.faults.retry_after)
            case "html":
                return BAD_GATEWAY
            case _:
                return NO_ANSWER
        return self._refuse(request, refusal)


def accepts(presented: str, expected: str | None) -> bool:
    """With no credential configured, any will do, but there has to be one."""
    return bool(presented) and expected in (None, presented)


def failure_of(undelivered: Mapping[str, C], line: str | None, recipient: str) -> C | None:
    """The code set for this line, for the start of this recipient's address, or for its `@domain`."""
    address = recipient.rpartition(":")[2]
    for key, code in undelivered.items():
        if key == line or address.startswith(key) or (key.startswith("@") and address.endswith(key)):
            return code
    return None
