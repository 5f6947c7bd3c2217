"""What delivery needs from outside: a way to reach providers, and somebody to tell what happened."""

from collections.abc import Awaitable, Callable, Sequence
from functools import reduce
from typing import Protocol

from msgspec import Struct

from gateway.config.model import UpstreamConfig
from gateway.delivery.job import Job
from gateway.observer import Observer
from gateway.policy.checks import Check
from gateway.providers.base import Outcome
from gateway.wire import Request, Response


class NeverSent(Exception):
    """No byte of the request left this machine."""


class NoAnswer(Exception):
    """The request may have arrived."""

    def __init__(self, reason: str, *, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.timed_out = timed_out


class Transport(Protocol):
    def send(
        self, upstream: UpstreamConfig, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Awaitable[Response]:
        """One attempt, never repeated. `may_write` is asked once a connection is ready; False is NeverSent.

        With `stream`, a successful answer's body is left to be read from `Response.stream`.
        """


class Caller(Struct):
    """Whoever waits for an answer. A send is never cut short by their leaving, only told of it."""

    is_gone: bool = False
    client: str | None = None  # once it is known; empty if the policy file has no `clients`
    _on_hang_up: Callable[[], None] | None = None

    def watch(self, on_hang_up: Callable[[], None]) -> None:
        self._on_hang_up = on_hang_up
        if self.is_gone:
            on_hang_up()

    def hang_up(self) -> None:
        self.is_gone = True
        if self._on_hang_up:
            self._on_hang_up()


class Result(Struct, gc=False):
    """What a caller is told."""

    status: str  # a message's status, or "replayed"
    response: Response
    id: str = ""
    attempts: int = 0
    policy: str = ""
    retry_at: int = 0
    trimmed: int = 0
    limits: Sequence[Check] = ()
    cost_is_guessed: bool = False


class RequestObserver(Observer):
    def arrived(self, job: Job) -> None:
        """A caller's request was read, and is about to be judged."""

    def unknown_route(self, upstream: str, shape: str) -> None:
        """A write that is in no table came. `shape` is its method and path, less ids and secrets."""

    def attempted(self, upstream: str, outcome: Outcome, elapsed: int) -> None: ...

    def answered(self, upstream: str, operation: str, client: str, result: Result, elapsed: int) -> None: ...


class Observers(RequestObserver):
    """Tells each of several, skipping those that would ignore it."""

    def __init__(self, *observers: RequestObserver) -> None:
        for event in (name for name in dir(RequestObserver) if not name.startswith("_")):
            listeners = [
                getattr(o, event)
                for o in observers
                if getattr(type(o), event) is not getattr(RequestObserver, event)
            ]
            if listeners:
                setattr(self, event, reduce(_both, listeners))


def _both(first: Callable[..., None], second: Callable[..., None]) -> Callable[..., None]:
    def tell(*event: object) -> None:
        first(*event)
        second(*event)

    return tell
