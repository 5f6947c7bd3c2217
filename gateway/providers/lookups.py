"""Looking for one send in a provider's own list of messages. Addresses and lines are normalised."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import ClassVar

from msgspec import Struct

from gateway.providers.call import Call
from gateway.wire import Headers, Request, Response

# Mexican, Argentine and Brazilian mobiles have two spellings, and a list may know only the other.
_RESPELLED = ("+52", "+54", "+55")
_PUNCTUATION = re.compile(r"[\s().+-]")
_STATUS = re.compile(r"\w{1,24}", re.ASCII)


class Sought(Struct, frozen=True, kw_only=True):
    """A send, as the list would show it."""

    recipient: str
    line: str = ""  # empty if the provider chooses
    text: str | None  # None if the request does not hold it, as with a template
    media: str = ""
    shortens_links: bool = False
    whole: str  # all that decides what the person gets. Sends that agree in this can stand for each other
    can_be_absent: bool  # a list without it would prove that it was not sent


class Listed(Struct, frozen=True, kw_only=True):
    """An outbound message in the list."""

    id: str
    recipient: str
    lines: tuple[str, ...] = ()  # the names of its line, the number first
    texts: Collection[str]  # each that it may be known by
    media: str = ""
    created: int | None  # by the provider's clock
    status: str = ""
    may_be_refusal: bool = False  # the provider lists what it turned down, and this looks like that


class Page(Struct, frozen=True):
    rows: list[Listed]
    following: str | None  # where the next page starts; None after the last


class MessageList(ABC):
    proves_absence: ClassVar[bool] = True  # for some sends at least

    def __init__(self, region: str) -> None:
        self.region = region

    @abstractmethod
    def sought(self, call: Call) -> Sought | None:
        """None for a kind of send that the list does not show."""

    @abstractmethod
    def request(self, call: Call, headers: Headers, since: int, start: str) -> Request:
        """For a page of the messages to the call's recipient. It may hold older ones than `since`."""

    @abstractmethod
    def page(self, response: Response) -> Page | None:
        """None unless every row can be read: one that is passed over could be the message."""

    @abstractmethod
    def view(self, call: Call, headers: Headers, provider_id: str) -> Request:
        """For one message, which the list may not show yet."""

    @abstractmethod
    def viewed(self, response: Response) -> Listed | None: ...


def is_listed_as(written: str, address: str) -> bool:
    """Whether the provider is sure to file what the caller wrote under the address that the gateway made of it."""
    if not address.startswith("+"):
        return written == address
    digits = _PUNCTUATION.sub("", written)
    return digits in (address[1:], address.removeprefix("+1")) and not address.startswith(_RESPELLED)


def status_word(written: str) -> str:
    """It goes into the timeline, where free text could quote an address."""
    return written if _STATUS.fullmatch(written) else ""
