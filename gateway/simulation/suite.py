"""A `*.test.yaml` file, as values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gateway.config.model import Config

# A message's status, except that `sent` is only for one that did not have to wait.
OUTCOMES = ("sent", "waited", "deferred", "undeliverable", "rejected", "replayed")
ENDINGS = ("sent", "undeliverable", "cancelled")


@dataclass(frozen=True, slots=True)
class Draft:
    """A message in words that fit any provider."""

    upstream: str = ""
    to: Sequence[str] = ()  # names or addresses
    line: str = ""
    text: str = "Hello"
    operation: str = "send"
    channel: str = ""
    account: str = ""
    segment: str = ""
    send_at: int | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class RawRequest:
    upstream: str = ""
    method: str = "POST"
    path: str = "/"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: object = None


@dataclass(frozen=True, slots=True)
class Reply:
    sender: Draft  # a message to whoever replies, on the line that they reply to
    text: str


@dataclass(frozen=True, slots=True)
class Webhook:
    upstream: str = ""
    body: object = None


@dataclass(frozen=True, slots=True)
class Advance:
    span: int = 0
    to: int | None = None


@dataclass(frozen=True, slots=True)
class Expectation:
    """What is None, or empty, is not checked."""

    line: int
    status: str = ""  # of every message
    counts: Mapping[str, int] = field(default_factory=dict)
    policy: str = ""
    after: int | None = None
    retry_after: int | None = None
    trimmed: int | None = None
    flagged: Sequence[str] | None = None


@dataclass(frozen=True, slots=True)
class Step:
    line: int
    action: Draft | RawRequest | Reply | Webhook | Advance
    times: int = 1
    people: int = 0  # who are new, and each get `times`
    every: int = 0
    receipt: str = ""  # for each message, once it is sent
    receipt_after: int = 0
    expect: Expectation | None = None
    later: Expectation | None = None


@dataclass(frozen=True, slots=True)
class Case:
    name: str
    line: int
    start: int
    steps: Sequence[Step]


@dataclass(frozen=True, slots=True)
class Suite:
    config: Config
    subscribers: int | None
    cases: Sequence[Case]
