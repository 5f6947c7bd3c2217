"""Sendblue's reports on an account's lines."""

from collections.abc import Iterator
from typing import Any, Literal

from gateway.addresses import normalise
from gateway.clock import DAY
from gateway.providers.bodies import lenient_text
from gateway.providers.lines import Allowance, Health, Lines, LineUsage
from gateway.providers.moments import moment
from gateway.wire import Headers, Request, Response

# Of two entries for one number, as while a line is being replaced, the earlier here holds.
_HEALTH: tuple[Health, ...] = ("blocked", "offline", "degraded", "online", "unknown")
_MOST_LINES = 1000
_LARGEST_COUNT = 10**9


class SendblueLines(Lines):
    new_after = 30 * DAY

    def __init__(self, region: str) -> None:
        self._region = region

    def ask_usage(self) -> Request:
        return _get("/api/v2/lines/usage")

    def usage(self, response: Response) -> dict[str, LineUsage] | None:
        if not isinstance(body := response.json(), dict):
            return None
        if body.get("enabled") is False:
            return {}
        if not isinstance(rows := body.get("lines"), list):
            return None
        return {line: _usage(row) for line, row in self._by_line(rows, "phone")}

    def ask_health(self) -> Request:
        return _get("/api/v2/lines/state")

    def health(self, response: Response) -> dict[str, Health] | None:
        if not (isinstance(body := response.json(), dict) and isinstance(rows := body.get("data"), list)):
            return None
        found: dict[str, Health] = {}
        for line, row in self._by_line(rows, "sendblue_number"):
            said = (lenient_text(row, "status").lower(), found.get(line), "unknown")
            found[line] = next(each for each in _HEALTH if each in said)
        return found

    def _by_line(self, rows: list[Any], field: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for row in rows[:_MOST_LINES]:
            if isinstance(row, dict) and (line := normalise(lenient_text(row, field), self._region)):
                yield line, row


def _get(path: str) -> Request:
    return Request("GET", path, "", Headers(Accept="application/json"), b"")


def _usage(row: dict[str, Any]) -> LineUsage:
    state, allowances = lenient_text(row, "state"), []
    if state not in ("not_applicable", "unavailable"):
        allowances = [_allowance(row, "hourly", "hour"), _allowance(row, "daily", "day")]
    is_paused = state == "paused" or any(each.limit == 0 for each in allowances)
    return LineUsage(allowances, is_paused, moment(lenient_text(row, "sampledAt")))


def _allowance(row: dict[str, Any], name: str, period: Literal["hour", "day"]) -> Allowance:
    window = given if isinstance(given := row.get(name), dict) else {}
    return Allowance(f"new-contacts-{name}", period, _count(window.get("limit")), _count(window.get("used")))


def _count(value: Any) -> int | None:
    return int(value) if type(value) in (int, float) and 0 <= value <= _LARGEST_COUNT else None
