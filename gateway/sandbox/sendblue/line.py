"""Sendblue's rules for one line. A contact here is a normalised address or a group's id."""

from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from gateway.sandbox.memory import DAY, HOUR, Recent, Window
from gateway.sandbox.settings import Adjustable

NEW_YORK = ZoneInfo("America/New_York")
BURST = 10
NEW_CONTACTS_HOURLY = 15
NEW_CONTACTS_DAILY = 50
FOLLOW_UPS = 200
INBOUND_CONTACTS = 1_000
UNANSWERED = 150


@dataclass(slots=True)
class Settings(Adjustable):
    plan: Literal["blue-ocean", "ai-agent", "free", "unlimited"] = "blue-ocean"
    api_key: str | None = None  # the secret key; any key id goes with it
    lines: list[str] = field(default_factory=lambda: ["+15555550100"])  # for sends that name none
    verified: list[str] = field(default_factory=list)
    limit_status: Literal[429, 400] = 429
    unanswered_per: Literal["line", "contact"] = "line"
    reports_usage: bool = True
    # By line, in E.164.
    hourly_limits: dict[str, int] = field(default_factory=dict)
    daily_limits: dict[str, int] = field(default_factory=dict)  # 0 pauses it
    line_status: dict[str, Literal["ONLINE", "OFFLINE", "DEGRADED", "UNKNOWN"]] = field(default_factory=dict)
    webhook_url: str | None = None
    webhook_secret: str = "sandbox-secret"
    status_webhooks: bool = False
    undelivered: dict[str, int] = field(default_factory=dict)  # line or recipient's prefix -> error_code
    list_lag: float = 0  # seconds before a message appears in the list


def quota_day(at: float) -> date:
    """The day turns at 03:00 on New York's wall clock."""
    return (datetime.fromtimestamp(at, NEW_YORK).replace(tzinfo=None) - timedelta(hours=3)).date()


class Line:
    def __init__(self, settings: Settings, phone: str) -> None:
        self._phone = phone
        self._settings = settings
        self._burst = Window(1)
        self._conversations: Recent[str, bool] = Recent(30 * DAY)
        self._replies: Recent[str, bool] = Recent(DAY)
        self._follow_ups: Recent[str, bool] = Recent(DAY)
        self.new_this_hour = Window(HOUR)
        self._new_by_day: dict[date, int] = {}  # holds only the latest day
        self._streaks: Recent[str, int] = Recent()

    @property
    def hourly_limit(self) -> int:
        return self._settings.hourly_limits.get(self._phone, NEW_CONTACTS_HOURLY)

    @property
    def daily_limit(self) -> int:
        return self._settings.daily_limits.get(self._phone, NEW_CONTACTS_DAILY)

    def new_today(self, now: float) -> int:
        return self._new_by_day.get(quota_day(now), 0)

    def knows(self, contact: str, now: float) -> bool:
        return bool(self._conversations.get(contact, now))

    def broken_limit(self, contacts: list[str], now: float, *, in_group: bool = False) -> str | None:
        """The limit that a message to these contacts would pass, if any."""
        plan = self._settings.plan
        if plan == "unlimited":
            return None
        if self._burst.total(now) >= BURST:
            return "burst"
        if plan == "blue-ocean" and (new := self._new(contacts, now, in_group)):
            if self.new_this_hour.total(now) + new > self.hourly_limit:
                return "new-contacts-hourly"
            if self.new_today(now) + new > self.daily_limit:
                return "new-contacts-daily"
        if plan == "ai-agent":
            more = sum(not self._follow_ups.get(contact, now) for contact in self._silent(contacts, now))
            if more and self._follow_ups.count(now) + more > FOLLOW_UPS:
                return "follow-ups"
        if any((self._streaks.get(key, now) or 0) >= UNANSWERED for key in self._streak_keys(contacts)):
            return "unanswered"
        return None

    def sent(self, contacts: list[str], now: float, *, in_group: bool = False) -> None:
        self._burst.add(now)
        if new := self._new(contacts, now, in_group):
            day = quota_day(now)
            self.new_this_hour.add(now, new)
            self._new_by_day = {day: self._new_by_day.get(day, 0) + new}
        for contact in self._silent(contacts, now):
            self._follow_ups.put(contact, True, now)
        for contact in contacts:
            self._conversations.put(contact, True, now)
        for key in self._streak_keys(contacts):
            self._streaks.put(key, (self._streaks.get(key, now) or 0) + 1, now)

    def received(self, contacts: list[str], now: float) -> None:
        for contact in contacts:
            self._conversations.put(contact, True, now)
            self._replies.put(contact, True, now)
        for key in self._streak_keys(contacts):
            self._streaks.put(key, 0, now)

    def over_inbound_limit(self, now: float) -> bool:
        return self._settings.plan == "ai-agent" and self._replies.count(now) > INBOUND_CONTACTS

    def _new(self, contacts: list[str], now: float, in_group: bool) -> int:
        # A group's members were counted when it was made.
        return 0 if in_group else sum(not self.knows(contact, now) for contact in contacts)

    def _silent(self, contacts: list[str], now: float) -> list[str]:
        return [contact for contact in contacts if not self._replies.get(contact, now)]

    def _streak_keys(self, contacts: list[str]) -> list[str]:
        return contacts if self._settings.unanswered_per == "contact" else [""]


class Lines(dict[str, Line]):
    """Any number that a send names is a line of the account."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def __missing__(self, phone: str) -> Line:
        return self.setdefault(phone, Line(self._settings, phone))
