"""Rows of past messages, or of contacts with their last messages and opt-outs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from gateway.imports import cells
from gateway.imports.columns import Roles, channel_of, roles
from gateway.providers.facts import Consent, Contacted, Fact, Replied
from gateway.providers.keywords import Keywords
from gateway.providers.placeholders import is_no_id, is_nothing
from gateway.providers.twilio import names as twilio
from gateway.providers.twilio.consents import OPT_OUT_CODES

T = TypeVar("T")

EXPECTED = (
    "a column for the contact (such as number, phone or email) and one of direction, is_outbound, last_sent, "
    "last_reply, opted_out, subscribed and status. To say what a column of another name is, give "
    "--column NAME=ROLE. If everybody in the file has opted out, give --opted-out"
)

_CONSENT = {"opted_out", "opted_out_at", "subscribed"}
_OF_CONTACTS = {"last_sent", "last_reply"}
_OF_MESSAGES = {"direction", "is_outbound", "date", "time", "content", "group", "error", "service"}
_NEVER_ARRIVED = {"error", "declined", "failed", "undelivered", "canceled", "cancelled", "scheduled"}
_REFUSED_AFTER_STOP = {*OPT_OUT_CODES, "opted_out"}  # Twilio's error codes, and Sendblue's key
_CONSENT_BY_LINE = {"twilio", "sendblue", "customerio", "generic"}


@dataclass(frozen=True)
class Assumptions:
    """What a file does not say for itself."""

    region: str
    dates: cells.Dates
    saved_at: int  # the date of an opt-out that has none, so that loading it again cannot undo a later START
    line: str = ""
    needs_line: bool = False
    all_opted_out: bool = False
    provider: str = ""
    account: str = ""
    pool: Collection[str] = ()
    keywords: Keywords = field(default_factory=Keywords)


def is_header(columns: Collection[str], *, all_opted_out: bool) -> bool:
    found = roles(columns)
    has_news = _is_of_messages(found, all_opted_out) or found.keys() & {*_CONSENT, *_OF_CONTACTS, "status"}
    return bool(found.keys() & {"contact", "from", "to"} and (all_opted_out or has_news))


def _is_of_messages(found: Roles, all_opted_out: bool) -> bool:
    if found.keys() & {"direction", "is_outbound"}:
        return True
    is_of_contacts = all_opted_out or found.keys() & (_CONSENT | _OF_CONTACTS)
    return found.keys() >= {"from", "to", "date"} and not is_of_contacts


class Conversations:
    def __init__(self, columns: Collection[str], assume: Assumptions) -> None:
        found = roles(columns)
        self._is_of_messages = _is_of_messages(found, assume.all_opted_out)
        unused = _OF_CONTACTS if self._is_of_messages else _OF_MESSAGES
        self.roles = {role: names for role, names in found.items() if role not in unused}
        self.knows_consent = assume.all_opted_out or bool(found.keys() & _CONSENT)
        self._has_status_only = not (self.knows_consent or found.keys() & _OF_CONTACTS)
        # Beside a contact's history, a status may be about anything, and an odd one is no reason to lose the row.
        is_loose = not (self._is_of_messages or self.knows_consent or self._has_status_only)
        self.loose_statuses = found.get("status", []) if is_loose else []
        self._read = {column for names in self.roles.values() for column in names}
        self._channels = {column: channel_of(column) for column in self._read}
        self._assume = assume
        self._as_contact = partial(cells.contact, region=assume.region)
        self._as_line = partial(cells.line, region=assume.region, may_be_name=assume.provider == "twilio")

    def facts(self, row: Mapping[str, str]) -> list[Fact]:
        """Raises ValueError, which names the column."""
        row = {column: "" if is_nothing(row[column]) else row[column] for column in self._read}
        self._get(row, "account", self._check_account)
        if self._is_of_messages:
            return self._of_message(row)
        columns = [column for column in self.roles.get("contact") or self.roles.get("to", []) if row[column]]
        if not columns:
            raise ValueError("it has no contact")
        addresses = [cells.read(row, column, self._as_contact) for column in columns]
        return self._history(row, addresses[0]) + [
            fact for each in dict.fromkeys(addresses) for fact in self._opt_out(row, each)
        ]

    def _check_account(self, account: str) -> None:
        if self._assume.provider == "twilio" and account.lower() != self._assume.account.lower():
            raise ValueError(f"it is not the account being imported, {self._assume.account}; see --account")

    def _of_message(self, row: Mapping[str, str]) -> list[Fact]:
        is_outbound = self._is_outbound(row)
        ours, theirs = ("from", "to") if is_outbound else ("to", "from")
        kind = Contacted if is_outbound else Replied
        has_arrived = not is_outbound or self._get(row, "status", cells.word) not in _NEVER_ARRIVED
        is_refused = "error" in self.roles and any(
            cells.identifier(row[column]).lower().removesuffix(".0") in _REFUSED_AFTER_STOP
            for column in self.roles["error"]
        )
        if not (has_arrived or is_refused or self._opt_out(row, "")):
            return []  # it may never have been given a date or a line
        at, lines = self._date(row), self._lines(row, ours)

        facts: list[Fact] = []
        if group := self._get(row, "group", lambda text: "" if is_no_id(text) else cells.identifier(text)):
            facts += [kind(f"group:{group}", line, at) for line in lines if has_arrived]
            if is_outbound:  # its `number` is a list
                return facts
        address = self._get(row, "contact", self._as_contact) or self._get(row, theirs, self._as_contact)
        if not address:
            raise ValueError("it has no contact")
        facts += [kind(address, line, at) for line in lines if has_arrived]
        if group:  # a STOP there is not addressed to us alone
            return facts
        channel = self._channel(row, theirs)
        keyword = True if is_refused else None if is_outbound else self._keyword(row, channel, lines[-1])
        if keyword is None:
            return facts + self._opt_out(row, address, at)
        said_to = tuple(filter(None, lines)) if self._assume.provider in _CONSENT_BY_LINE else ()
        return [*facts, Consent(address, keyword, at, channel, said_to)]

    def _channel(self, row: Mapping[str, str], theirs: str) -> str:
        """Twilio writes it before the address, as in whatsapp:+14155550123."""
        if self._assume.provider != "twilio":
            return ""
        written = self._get(row, "contact", cells.identifier) or self._get(row, theirs, cells.identifier)
        return twilio.address(written, self._assume.region)[0] if written and "@" not in written else ""

    def _is_outbound(self, row: Mapping[str, str]) -> bool:
        for role, parse in (("is_outbound", cells.flag), ("direction", cells.is_outbound)):
            if (said := self._get(row, role, parse)) is not None:
                return said
        if self.roles.keys() & {"direction", "is_outbound"}:
            raise ValueError("it has no direction")
        own = {self._assume.line, *self._assume.pool}
        is_from_us, is_to_us = (self._get(row, end, self._as_line) in own for end in ("from", "to"))
        if is_from_us == is_to_us:
            raise ValueError("it has no direction; add that column, or say which number is yours with --line")
        return is_from_us

    def _keyword(self, row: Mapping[str, str], channel: str, line: str) -> bool | None:
        is_twilio_long_code = channel == "sms" and line.startswith("+") and not twilio.is_toll_free(line)
        also_start = ("yes",) if is_twilio_long_code else ()
        for column in self.roles.get("content", ()):
            if (verdict := self._assume.keywords.opts_out(row[column], also_start=also_start)) is not None:
                return verdict
        return None

    def _history(self, row: Mapping[str, str], address: str) -> list[Fact]:
        facts: list[Fact] = []
        for role, kind in (("last_sent", Contacted), ("last_reply", Replied)):
            if at := self._get(row, role, self._assume.dates.read):
                facts += [kind(address, line, at) for line in self._lines(row, "from")]
        return facts

    def _opt_out(self, row: Mapping[str, str], address: str, at: int | None = None) -> list[Fact]:
        """`false` lifts nothing: it says only that whoever made the file knew of no opt-out.

        Without an address, it is whether the row has an opt-out for any.
        """
        if self._is_of_messages and not (self.knows_consent or self._get(row, "status", cells.standing)):
            return []
        kind = "email" if "@" in address else "sms"
        if out := self._since(row, {"", kind} if address else {"", "sms", "email"}, at, default=True):
            # A list does not say that anybody texted STOP, so a password reset still goes where it can be told apart.
            is_unsubscribe = self._assume.provider in ("customerio", "generic") or (
                self._assume.provider == "onesignal" and kind == "email"
            )
            return [Consent(address, True, out, is_unsubscribe=is_unsubscribe)]
        if kind == "sms" and (out := self._since(row, {"whatsapp"}, at, default=False)):
            return [Consent(address, True, out, "whatsapp")]
        return []

    def _since(self, row: Mapping[str, str], channels: set[str], at: int | None, *, default: bool) -> int:
        """When the columns about these channels say that the contact opted out; 0 if they do not."""

        def said(role: str, parse: Callable[[str], T]) -> list[T]:
            columns = (each for each in self.roles.get(role, ()) if self._channels[each] in channels)
            return [cells.read(row, column, parse) for column in columns if row[column]]

        dates = said("opted_out_at", self._assume.dates.read)
        marks = said("opted_out", partial(cells.opted_out, dates=self._assume.dates))
        marks += said("subscribed", partial(cells.not_subscribed, dates=self._assume.dates))
        marks += [mark for mark in said("status", self._standing) if mark is not None]
        if not (any(marks) if marks else dates or (default and self._assume.all_opted_out)):
            return 0
        dates += [mark for mark in marks if not isinstance(mark, bool)]
        return max(dates, default=at or self._assume.saved_at)

    def _standing(self, status: str) -> bool | None:
        if (is_out := cells.standing(status)) is None and self._has_status_only and not self._is_of_messages:
            raise ValueError("it must be subscribed or unsubscribed; a file of messages needs a direction")
        return is_out

    def _date(self, row: Mapping[str, str]) -> int:
        time = self._get(row, "time", str) or ""
        read = self._assume.dates.read
        at = self._get(row, "date", lambda date: read(date if ":" in date else f"{date} {time}".strip()))
        if at is None and (at := self._get(row, "time", read)) is None:
            raise ValueError("it has no date")
        return at

    def _lines(self, row: Mapping[str, str], ours: str) -> list[str]:
        """A send may name a Twilio service in place of a number. The number is last, to be the contact's own."""
        service = self._get(row, "service", str.lower)
        line = self._get(row, "line", self._as_line) or self._get(row, ours, self._as_line)
        if named := [name for name in (service, line) if name]:
            return named
        if not self._assume.line and self._assume.needs_line:
            raise ValueError(
                "it does not say which of your lines it was on; add a line column, or give --line"
            )
        return [self._assume.line]

    def _get(self, row: Mapping[str, str], role: str, parse: Callable[[str], T | None]) -> T | None:
        for column in self.roles.get(role, ()):
            if row[column]:
                return cells.read(row, column, parse)
        return None
