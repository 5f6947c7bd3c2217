"""A list of contacts that has no header."""

from collections.abc import Sequence

from gateway.imports import cells
from gateway.imports.table import BadFile


def name_columns(row: Sequence[str], region: str) -> list[str] | None:
    """Names for the columns, from what a row holds. None if it holds no contact."""
    names = [_kind(cell, region) or f"column_{place}" for place, cell in enumerate(row, 1)]
    if not (kinds := [name for name in names if name in ("phone", "email")]):
        return None
    if len(set(kinds)) < len(kinds):
        raise BadFile("it has no header to say which of a row's addresses is the contact's; add one")
    if any(cells.is_verdict(cell) for cell in row):
        raise BadFile("it has no header, and a column that may say who opted out; add a header")
    return ["contact" if name in kinds else name for name in names] if len(kinds) == 1 else names


def _kind(cell: str, region: str) -> str | None:
    try:
        return "email" if "@" in cells.contact(cell, region) else "phone"
    except ValueError:
        return None
