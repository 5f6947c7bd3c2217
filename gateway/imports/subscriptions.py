"""Rows of OneSignal's subscription export, with what a spreadsheet did to them undone or reported."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from uuid import UUID

from gateway.clock import SECOND
from gateway.imports import cells
from gateway.imports.columns import Roles
from gateway.providers.facts import Fact
from gateway.providers.onesignal import export
from gateway.providers.placeholders import is_nothing

DATED = {"last_active"}  # roles

# The dashboard's export names the platform where the API's numbers it.
_PLATFORM = re.compile(
    "email|sms|rcs|push|web|ios|android|amazon|fire|huawei|windows|mac|chrome|safari|edge|alexa",
    re.IGNORECASE,
)
_CANONICAL_UUID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}")


def roles(columns: Collection[str]) -> Roles:
    found = {role: [name for name in names if name in columns] for role, names in export.ROLES.items()}
    return {role: names for role, names in found.items() if names}


class Subscriptions:
    def __init__(self, region: str, dates: cells.Dates) -> None:
        self._region = region
        self._restorers: dict[str, Callable[[str], str]] = {
            **dict.fromkeys(("id", "subscription_id", "player_id"), _uuid),
            **dict.fromkeys(("identifier", "email", "phone_number"), cells.identifier),
            **dict.fromkeys(("external_user_id", "external_id"), cells.identifier),
            **dict.fromkeys(("last_active", "last_session"), partial(_unix_time, dates)),
            "device_type": _device_type,
            "notification_types": cells.whole_number,
        }

    def facts(self, row: Mapping[str, str]) -> list[Fact]:
        """Raises ValueError, which names the column."""
        row = {column: "" if is_nothing(cell) else cell for column, cell in row.items()}
        for column, restore in self._restorers.items():
            if row.get(column):
                row[column] = cells.read(row, column, restore)
        return export.facts_from_row(row, self._region)


def _uuid(text: str) -> str:
    if _CANONICAL_UUID.fullmatch(text):
        return text
    try:
        return str(UUID(text))
    except ValueError:
        raise ValueError("it is not a UUID") from None


def _device_type(text: str) -> str:
    return text if not text.isdigit() and _PLATFORM.search(text) else cells.whole_number(text)


def _unix_time(dates: cells.Dates, text: str) -> str:
    return text if text == "0" else str(dates.read(text) // SECOND)
