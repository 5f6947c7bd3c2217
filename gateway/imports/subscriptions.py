"""Rows of OneSignal's subscription export, which may have been through a spreadsheet."""

from collections.abc import Mapping

from gateway.imports import cells
from gateway.providers.facts import Fact
from gateway.providers.onesignal import export

_IDENTIFIERS = ("identifier", "email", "phone_number", "external_user_id", "external_id")


def facts(row: Mapping[str, str], region: str) -> list[Fact]:
    """Raises ValueError, which names the column."""
    restored = dict(row)
    for column in _IDENTIFIERS:
        if row.get(column):
            try:
                restored[column] = cells.identifier(row[column])
            except ValueError as error:
                raise ValueError(f"{column}: {error}") from None
    return export.facts_from_row(restored, region)
