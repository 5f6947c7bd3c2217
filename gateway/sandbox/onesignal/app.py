"""The state of one OneSignal app."""

from bisect import insort
from dataclasses import dataclass, field
from typing import Literal

from gateway.sandbox.memory import DAY, HOUR, Recent, Window
from gateway.sandbox.onesignal.directory import Directory
from gateway.sandbox.settings import Adjustable
from gateway.sandbox.wire import Json

MAX_MESSAGES = 100_000
WHOLE_AUDIENCE = ("All", "Total Subscriptions", "Subscribed Users")


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["free", "paid", "unlimited"] = "free"
    api_key: str | None = None
    subscribers: int | None = 1_000_000  # None: count the subscriptions made through the API
    segments: dict[str, int] = field(default_factory=dict)
    filter_share: float = 1  # the part of an audience that any `filters` match
    subscriptions_per_stranger: int = 1  # what an alias nobody registered reaches
    views_per_second: int = 1
    webhook_url: str | None = None  # of an event stream
    webhook_secret: str = "sandbox-secret"
    status_webhooks: bool = False
    # Line or recipient's prefix -> how the event's kind ends.
    undelivered: dict[str, Literal["failed", "undelivered", "bounced", "suppressed"]] = field(
        default_factory=dict
    )


@dataclass(slots=True)
class Message:
    id: str
    kind: int
    queued_at: float
    send_after: float
    shown: Json
    successful: int = 0
    failed: int = 0
    remaining: int = 0
    completed: bool = False
    canceled: bool = False


class App:
    def __init__(self, id: str, settings: Settings) -> None:
        self.id = id
        self.settings = settings
        self.disabled = False
        self.directory = Directory()
        self.volume = Window(15 * 60)
        self.answers: Recent[str, Json] = Recent(30 * DAY)
        self.event_keys: Recent[str, bool] = Recent(4 * HOUR)
        self.messages: dict[str, Message] = {}  # in order of creation
        self.timeline: list[tuple[float, int, Message]] = []  # in order of sending
        self._serial = 0

    @property
    def subscribers(self) -> int:
        configured = self.settings.subscribers
        return self.directory.subscribed if configured is None else configured

    @property
    def segments(self) -> dict[str, int]:
        return dict.fromkeys(WHOLE_AUDIENCE, self.subscribers) | self.settings.segments

    def count_volume(self, at: float, deliveries: int) -> None:
        self.volume.add(at, deliveries)
        if self.volume.total(at) >= 10 * self.subscribers and self.settings.plan != "unlimited":
            self.disabled = True

    def enable(self) -> None:
        """What the dashboard's Re-enable button does."""
        self.disabled = False

    def store(self, message: Message) -> None:
        self._serial += 1
        self.messages[message.id] = message
        insort(self.timeline, (message.send_after, self._serial, message))
        if len(self.messages) > MAX_MESSAGES:
            for _, _, old in self.timeline[: MAX_MESSAGES // 2]:
                del self.messages[old.id]
            del self.timeline[: MAX_MESSAGES // 2]
