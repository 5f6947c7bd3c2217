"""What the gateway can ask a provider with a key of its own. Pure, like an adapter: requests out, answers in."""

from abc import ABC, abstractmethod
from typing import ClassVar

from msgspec import Struct

from gateway.providers.call import Call
from gateway.wire import Request, Response


class Report(Struct, frozen=True):
    """The provider's account of one message."""

    id: str
    send_at: int
    delivered: int
    remaining: int | None  # None while the provider has yet to work out the audience
    final: bool
    completed_at: int = 0


class Page(Struct, frozen=True):
    reports: list[Report]  # in order of `send_at`, so those scheduled ahead come last
    next: str  # the cursor for what follows
    is_full: bool


class Reports(ABC):
    """Each reader returns None for an answer that does not say."""

    account: str
    # Parts of the history that hold no message sent through the API, and so stay short however busy that is.
    foreign_kinds: ClassVar[tuple[str, ...]]

    @abstractmethod
    def ask_subscribers(self) -> list[Request]:
        """To be tried in order."""

    @abstractmethod
    def subscribers(self, response: Response) -> int | None: ...

    @abstractmethod
    def ask_audience(self, call: Call) -> Request | None:
        """None if the provider cannot count this call's audience."""

    @abstractmethod
    def audience(self, response: Response) -> int | None: ...

    @abstractmethod
    def cursor_at(self, moment: int) -> str: ...

    @abstractmethod
    def ask_history(self, cursor: str, kind: str) -> Request:
        """`kind` is one of `foreign_kinds`, or empty for every message."""

    @abstractmethod
    def history(self, response: Response) -> Page | None: ...

    @abstractmethod
    def ask_message(self, provider_id: str) -> Request: ...

    @abstractmethod
    def message(self, response: Response) -> Report | None: ...
