"""What a provider can say of its own lines."""

from abc import ABC, abstractmethod
from typing import Literal

from msgspec import Struct

from gateway.wire import Request, Response

Health = Literal["online", "degraded", "offline", "blocked", "unknown"]


class Allowance(Struct, frozen=True):
    """One limit on a line's new contacts, as the provider counts it."""

    policy: str  # the plan's name for it
    period: Literal["hour", "day"]  # a rolling hour, or a calendar day
    limit: int | None
    used: int | None


class LineUsage(Struct, frozen=True):
    allowances: list[Allowance]
    is_paused: bool
    sampled_at: int | None


class Lines(ABC):
    """Requests have no credentials. An answer is read by line, and is None if it is not understood."""

    new_after: int  # a contact is new again after this long without a message either way

    @abstractmethod
    def ask_usage(self) -> Request: ...

    @abstractmethod
    def usage(self, response: Response) -> dict[str, LineUsage] | None:
        """Empty if the account has no such reports."""

    @abstractmethod
    def ask_health(self) -> Request: ...

    @abstractmethod
    def health(self, response: Response) -> dict[str, Health] | None: ...
