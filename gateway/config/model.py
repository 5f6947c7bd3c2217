"""A validated policy file. Spans are milliseconds, sizes are bytes, and paths are absolute."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, time
from pathlib import Path
from typing import ClassVar, Literal
from zoneinfo import ZoneInfo

from gateway.clock import DAY, MINUTE, NEVER, SECOND
from gateway.providers.base import Settings
from gateway.providers.credentials import Credentials

MILLION = 10**6  # money is kept in millionths


@dataclass(frozen=True, slots=True)
class Multiple:
    """`{times: 9.5, of: subscribers}`, rounded down."""

    times: float

    def of(self, subscribers: int) -> int:
        return int(round(self.times * subscribers, 6))  # in floats, 0.29 * 100 falls just short of 29


@dataclass(frozen=True, slots=True)
class Ramp:
    """`{from: 10, to: 50, over: 14d}`, rounded down."""

    start: int
    end: int
    over: int

    def at(self, age: int) -> int:
        return self.start + (self.end - self.start) * min(max(age, 0), self.over) // self.over

    def time_to(self, maximum: int) -> int:
        """The age at which it has grown to this."""
        return (
            -(-(maximum - self.start) * self.over // (self.end - self.start))
            if maximum <= self.end
            else NEVER
        )


Maximum = int | Multiple | Ramp


@dataclass(frozen=True, slots=True)
class Calendar:
    every: Literal["hour", "day", "week", "month"]  # weeks start on Monday, months on the first
    at: time = time()  # of an hourly period, only the minutes matter
    zone: ZoneInfo = ZoneInfo("UTC")


@dataclass(frozen=True, slots=True)
class Rate:
    kind: ClassVar[str] = "rate"
    max: Maximum
    window: int


@dataclass(frozen=True, slots=True)
class Quota:
    kind: ClassVar[str] = "quota"
    max: Maximum
    window: int | Calendar
    count: Literal["messages", "contacts", "requests", "segments", "cost"] = "messages"


@dataclass(frozen=True, slots=True)
class FollowUp:
    kind: ClassVar[str] = "follow_up"
    max: Maximum
    min_gap: int = 0


@dataclass(frozen=True, slots=True)
class QuietHours:
    kind: ClassVar[str] = "quiet_hours"
    start: time = time()
    end: time = time()  # on the next day, unless it is after `start`
    zone: ZoneInfo = ZoneInfo("UTC")
    # `zone: recipient`. `zone` is then `fallback_zone`, for addresses that say nothing about where they are.
    recipients_zone: bool = False
    # The days on which a span starts. With none of these, it does on every day.
    days: frozenset[int] = frozenset()  # Monday is 0
    yearly: frozenset[tuple[int, int]] = frozenset()  # month and day
    once: frozenset[date] = frozenset()

    @property
    def is_daily(self) -> bool:
        return not (self.days or self.yearly or self.once)

    def starts_on(self, day: date) -> bool:
        return (
            self.is_daily
            or day.weekday() in self.days
            or (day.month, day.day) in self.yearly
            or day in self.once
        )


@dataclass(frozen=True, slots=True)
class Deny:
    kind: ClassVar[str] = "deny"
    reason: str


@dataclass(frozen=True, slots=True)
class FailureRate:
    kind: ClassVar[str] = "failure_rate"
    max: float  # per cent
    of_last: int
    pause: int

    @property
    def trials(self) -> int:
        return min(5, self.of_last)

    def tolerated(self, outcomes: int) -> int:
        """The most failures among so many outcomes that are not more than `max`."""
        return int(round(self.max * outcomes / 100, 6))


Rule = Rate | Quota | FollowUp | QuietHours | Deny | FailureRate


@dataclass(frozen=True, slots=True)
class Condition:
    field: str
    values: frozenset[str]  # lower-case; addresses and lines normalised; booleans as "true" and "false"
    negated: bool = False

    def allows(self, value: str) -> bool:
        return (value.lower() in self.values) != self.negated


def condition_on(field: str, match: tuple[Condition, ...]) -> Condition | None:
    return next((condition for condition in match if condition.field == field), None)


@dataclass(frozen=True, slots=True)
class Action:
    kind: Literal["reject", "wait", "defer", "drop"] = "reject"
    within: int = 0  # how long to wait or defer


@dataclass(frozen=True, slots=True)
class Override:
    match: tuple[Condition, ...]
    on_limit: Action


@dataclass(frozen=True, slots=True)
class Unless:
    conversation_within: int = 0
    replied_within: int = 0


@dataclass(frozen=True, slots=True)
class Policy:
    name: str  # as reported: `<upstream>/<name>` for an upstream's own
    rule: Rule
    match: tuple[Condition, ...] = ()  # as written: no `operation` here means sends only
    per: tuple[str, ...] = ()
    unless: Unless | None = None
    on_limit: Action = Action()
    overrides: tuple[Override, ...] = ()
    partial: Literal["trim", "whole"] = "trim"
    cancel_on_reply: bool = False
    shadow: bool = False
    enabled: bool = True
    from_plan: bool = False  # the provider's own limit, which a manual retry cannot ignore
    has_own_max: bool = False  # in place of the plan's, so the provider's word cannot raise it
    description: str = ""

    @property
    def fields(self) -> frozenset[str]:
        """All that it names."""
        matches = (self.match, *(override.match for override in self.overrides))
        return frozenset(condition.field for match in matches for condition in match).union(self.per)

    @property
    def inbound(self) -> bool:
        """Whether it counts replies instead of sends, and so can only warn."""
        direction = condition_on("direction", self.match)
        return direction is not None and not direction.allows("outbound")

    @property
    def multiple(self) -> Multiple | None:
        """Its `max`, where that follows the number of subscribers."""
        maximum = getattr(self.rule, "max", None)
        return maximum if isinstance(maximum, Multiple) else None

    @property
    def ramp(self) -> Ramp | None:
        maximum = getattr(self.rule, "max", None)
        return maximum if isinstance(maximum, Ramp) else None

    @property
    def counts_money(self) -> bool:
        return isinstance(self.rule, Quota) and self.rule.count == "cost"


@dataclass(frozen=True, slots=True)
class Backoff:
    first: int = 2 * SECOND
    max: int = MINUTE
    fixed: bool = False  # always `first`, with no jitter


@dataclass(frozen=True, slots=True)
class Retry:
    attempts: int = 10
    backoff: Backoff = Backoff()
    hold: int = 8 * SECOND
    give_up_after: int = 15 * MINUTE
    unknown: Literal["keep", "resend", "verify"] = "keep"
    verify_for: int = 2 * MINUTE
    budget: float = 0.2  # failed retries allowed for each first attempt


@dataclass(frozen=True, slots=True)
class Breaker:
    failures: int = 20  # in a row
    cooldown: int = 5 * SECOND


@dataclass(frozen=True, slots=True)
class Idempotency:
    keep: int = DAY
    dedupe_window: int = 0


@dataclass(frozen=True, slots=True)
class Webhook:
    secrets: tuple[str, ...] = field(default=(), repr=False)  # any one of them will do
    token: str = field(default="", repr=False)  # for callbacks that carry no secret: `?token=`
    forward_to: str = ""
    public_url: str = ""  # the URL the provider calls, where that is part of its signature


@dataclass(frozen=True, slots=True)
class Listen:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class UpstreamConfig:
    name: str
    provider: str
    url: str  # no trailing slash
    prefix: str  # "/push", or "" for the root
    settings: Settings = Settings()
    # Ways to reach it with no prefix, for clients that drop the path of their base URL.
    hosts: tuple[str, ...] = ()
    listen: Listen | None = None
    credentials: Credentials | None = None  # the provider's, which clients then do not need
    plan: str = ""
    ca: Path | None = None
    timeout: int = 100 * SECOND
    connections: int = 512
    retry: Retry = Retry()
    breaker: Breaker = Breaker()
    idempotency: Idempotency = Idempotency()
    fields: Mapping[str, str] = field(default_factory=dict)  # name -> JMESPath
    policies: tuple[Policy, ...] = ()  # the plan's and its own, merged
    webhook: Webhook | None = None
    unknown_routes: Literal["allow", "deny"] = "allow"
    confirms_opt_outs: bool = False  # one message may follow a STOP
    prices: Mapping[str, int] = field(default_factory=dict)  # by country, or `default`
    pool: tuple[str, ...] = ()
    verified: frozenset[str] = frozenset()  # the field `verified` is true for these recipients
    subscribers: int | Literal["auto"] | None = None
    subscriptions_per_user: int = 2
    # Deliveries held back from every `of: subscribers` limit, for sends the gateway cannot see.
    reserve: int = 0
    app_id: str = ""
    api_key: str = field(default="", repr=False)
    organization_key: str = field(default="", repr=False)  # for View app, if it refuses `api_key`

    def runs(self, policy: Policy) -> bool:
        """A plan's shadow `failure_rate` is there to report on receipts, and costs nothing where none can come."""
        is_idle = (
            policy.from_plan and policy.shadow and isinstance(policy.rule, FailureRate) and not self.webhook
        )
        return policy.enabled and not is_idle


@dataclass(frozen=True, slots=True)
class Client:
    name: str
    tokens: tuple[str, ...] = field(repr=False)
    upstreams: frozenset[str] | None = None  # None: all
    views: Literal["own", "all"] = "own"  # whose messages it may view and list

    def reaches(self, upstream: str) -> bool:
        return self.upstreams is None or upstream in self.upstreams


@dataclass(frozen=True, slots=True)
class MessageClass:
    priority: int = 0  # higher goes first
    expires: int = 0  # how long after its arrival an attempt may still start; 0 for no limit


@dataclass(frozen=True, slots=True)
class Tls:
    cert: Path
    key: Path


TOKEN_HOLDER = "admin.token"


@dataclass(frozen=True, slots=True)
class User:
    name: str
    role: Literal["viewer", "operator"]
    token: str = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class Admin:
    listen: Listen = Listen("127.0.0.1", 9090)
    token: str = field(default="", repr=False)
    hosts: tuple[str, ...] = ()  # names the console may be reached by, beyond localhost and IP addresses
    users: tuple[User, ...] = ()
    tls: Tls | None = None

    @property
    def everybody(self) -> tuple[User, ...]:
        """With nobody, the listener is open to all who reach it."""
        return (*self.users, User(TOKEN_HOLDER, "operator", self.token)) if self.token else self.users


@dataclass(frozen=True, slots=True)
class StoreSettings:
    # `sqlite:<absolute path>`, `sqlite::memory:`, or a redis://, rediss://, redis+sentinel:// or redis+cluster:// URL
    url: str = field(repr=False)
    key_file: Path  # used when SENDGATE_SECRET_KEY is not set
    on_failure: Literal["reject", "allow"] = "reject"
    durability: Literal["process", "power", "replicated"] = "process"
    replicas: int = 1  # how many must have each write, if it is replicated
    namespace: str = "sendgate"
    timeout: int = SECOND


@dataclass(frozen=True, slots=True)
class Limits:
    body: int = 8 * 2**20  # one request
    buffered: int = 256 * 2**20  # all the requests in progress
    callers: int = 4096  # requests in progress to one upstream, waiting ones included


@dataclass(frozen=True, slots=True)
class Outbox:
    size: int = 1_000_000  # deferred messages
    retention: int = 7 * DAY  # of a finished message in the delivery log
    sent_retention: int = 0  # of one that was sent, if that is to be shorter


@dataclass(frozen=True, slots=True)
class Notify:
    url: str = field(repr=False)
    keys: tuple[bytes, ...] = field(repr=False)  # each signs every post
    ca: Path | None = None
    timeout: int = 15 * SECOND
    size: int = 1_000_000  # queued notifications
    give_up_after: int = 3 * DAY


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    store: StoreSettings
    upstreams: Mapping[str, UpstreamConfig]
    policies: tuple[Policy, ...] = ()  # across all upstreams
    clients: tuple[Client, ...] = ()
    classes: Mapping[str, MessageClass] = field(default_factory=dict)  # by the field `class`, in lower case
    # Names that the file gives to fields of its own, although the gateway could work them out.
    redefined: frozenset[str] = frozenset()
    listen: Listen = Listen("127.0.0.1", 8080)
    tls: Tls | None = None
    admin: Admin = Admin()
    region: str = "US"
    limits: Limits = Limits()
    outbox: Outbox = Outbox()
    notify: Notify | None = None
    drain: int = 30 * SECOND  # how long SIGTERM waits for requests in flight
    record: Path | None = None
    sources: tuple[Path, ...] = ()  # every file that was read, as named (symlinks unresolved)
    warnings: tuple[str, ...] = ()  # legal but probably wrong; each names its file and line

    def all_policies(self) -> tuple[Policy, ...]:
        return (
            *(policy for upstream in self.upstreams.values() for policy in upstream.policies),
            *self.policies,
        )
