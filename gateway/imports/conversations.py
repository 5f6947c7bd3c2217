"""Rows of past messages, or of contacts with their last messages and opt-outs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from gateway.imports import cells
from gateway.providers.facts import Consent, Contacted, Fact, Replied
from gateway.providers.keywords import opts_out

T = TypeVar("T")

# Each column's names, best first. Underscores and case do not matter, so `fromNumber` is `from_number`.
NAMES = {
    "contact": "contact number phone phone_number mobile recipient address email email_address",
    "line": "line sendblue_number",
    "from": "from from_number sender",
    "to": "to to_number",
    "direction": "direction",
    "is_outbound": "is_outbound outbound",
    "date": "date date_sent sent_at timestamp date_time at created_at date_created",
    "time": "time",
    "status": "status",
    "content": "content body text message",
    "group": "group_id",
    "last_sent": "last_sent last_sent_at last_contacted last_messaged last_outbound",
    "last_reply": "last_reply last_reply_at last_replied last_received last_inbound",
    "opted_out": "opted_out opt_out unsubscribed",
    "opted_out_at": "opted_out_at opt_out_date unsubscribed_at",
}
EXPECTED = (
    "a column for the contact (such as number, phone or email) and one of direction, is_outbound, last_sent, "
    "last_reply and opted_out. For a plain list of opt-outs, give --opted-out"
)

_NEWS = {"direction", "is_outbound", "last_sent", "last_reply", "opted_out", "opted_out_at"}
_NEVER_ARRIVED = {"error", "declined", "failed", "undelivered", "canceled", "cancelled"}


@dataclass(frozen=True)
class Assumptions:
    """What a file does not say for itself."""

    region: str
    dates: cells.Dates
    saved_at: int  # the date of an opt-out that has none, so that loading it again cannot undo a later START
    line: str = ""
    needs_line: bool = False
    all_opted_out: bool = False


def is_header(columns: Collection[str], *, all_opted_out: bool) -> bool:
    roles = _roles(columns).keys()
    return bool(roles & {"contact", "from", "to"} and (all_opted_out or roles & _NEWS))


def _roles(columns: Collection[str]) -> dict[str, list[str]]:
    present = {column.replace("_", ""): column for column in columns}
    found = {
        role: [present[name] for name in names.replace("_", "").split() if name in present]
        for role, names in NAMES.items()
    }
    return {role: names for role, names in found.items() if names}


class Conversations:
    def __init__(self, columns: Collection[str], assume: Assumptions) -> None:
        self._roles = _roles(columns)
        self._assume = assume
        self._as_contact = partial(cells.contact, region=assume.region)
        self._as_line = partial(cells.line, region=assume.region)

    def facts(self, row: Mapping[str, str]) -> list[Fact]:
        """Raises ValueError, which names the column."""
        if self._roles.keys() & {"direction", "is_outbound"}:
            return self._of_message(row)
        columns = [
            column for column in self._roles.get("contact") or self._roles.get("to", []) if row[column]
        ]
        if not columns:
            raise ValueError("it has no contact")
        addresses = [cells.read(row, column, self._as_contact) for column in columns]
        return self._history(row, addresses[0]) + [
            fact for each in addresses for fact in self._opt_out(row, each)
        ]

    def _of_message(self, row: Mapping[str, str]) -> list[Fact]:
        is_outbound = self._get(row, "is_outbound", cells.flag)
        if is_outbound is None and (is_outbound := self._get(row, "direction", _is_outbound)) is None:
            raise ValueError("it has no direction")
        ours, theirs = ("from", "to") if is_outbound else ("to", "from")
        kind = Contacted if is_outbound else Replied
        at, line = self._date(row), self._line(row, ours)
        has_arrived = not is_outbound or self._get(row, "status", str.lower) not in _NEVER_ARRIVED

        facts: list[Fact] = []
        if group := self._get(row, "group", cells.identifier):
            facts += [kind(f"group:{group}", line, at)] if has_arrived else []
            if is_outbound:  # its `number` is a list
                return facts
        address = self._get(row, "contact", self._as_contact) or self._get(row, theirs, self._as_contact)
        if not address:
            raise ValueError("it has no contact")
        if has_arrived:
            facts.append(kind(address, line, at))
        if group:  # a STOP there is not addressed to us alone
            return facts
        keyword = None if is_outbound else self._get(row, "content", opts_out)
        return facts + (
            self._opt_out(row, address, at) if keyword is None else [Consent(address, keyword, at)]
        )

    def _history(self, row: Mapping[str, str], address: str) -> list[Fact]:
        facts: list[Fact] = []
        if sent := self._get(row, "last_sent", self._assume.dates.read):
            facts.append(Contacted(address, self._line(row, "from"), sent))
        if heard := self._get(row, "last_reply", self._assume.dates.read):
            facts.append(Replied(address, self._line(row, "from"), heard))
        return facts

    def _opt_out(self, row: Mapping[str, str], address: str, at: int | None = None) -> list[Fact]:
        """`false` lifts nothing: it says only that whoever made the file knew of no opt-out."""
        since = self._get(row, "opted_out_at", self._assume.dates.read)
        is_out = self._get(row, "opted_out", cells.flag)
        if is_out is None:
            is_out = bool(since) or self._assume.all_opted_out
        return [Consent(address, True, since or at or self._assume.saved_at)] if is_out else []

    def _date(self, row: Mapping[str, str]) -> int:
        time = self._get(row, "time", str) or ""
        read = self._assume.dates.read
        at = self._get(row, "date", lambda date: read(date if ":" in date else f"{date} {time}".strip()))
        if at is None and (at := self._get(row, "time", read)) is None:
            raise ValueError("it has no date")
        return at

    def _line(self, row: Mapping[str, str], ours: str) -> str:
        line = (
            self._get(row, "line", self._as_line) or self._get(row, ours, self._as_line) or self._assume.line
        )
        if not line and self._assume.needs_line:
            raise ValueError(
                "it does not say which of your lines it was on; add a line column, or give --line"
            )
        return line

    def _get(self, row: Mapping[str, str], role: str, parse: Callable[[str], T]) -> T | None:
        for column in self._roles.get(role, ()):
            if row[column]:
                return cells.read(row, column, parse)
        return None


def _is_outbound(direction: str) -> bool:
    word = direction.lower().partition("-")[0]  # Twilio writes outbound-api
    if word in ("outbound", "outgoing", "out", "sent"):
        return True
    if word in ("inbound", "incoming", "in", "received"):
        return False
    raise ValueError("it must be inbound or outbound")
