"""A first reading of a whole file, for what no single row can show."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from gateway.imports import cells, columns
from gateway.imports.table import BadFile, Row
from gateway.providers.keywords import Keywords
from gateway.providers.placeholders import is_nothing

_LONGEST_KEYWORD = 40  # characters


@dataclass(frozen=True)
class Survey:
    order: cells.Order | None  # of days and months, if the dates show one and only one
    doubts: dict[str, str]  # a column that is not read, and may say who has opted out -> why


def survey(
    rows: Iterable[Row],
    *,
    dated: Collection[str],
    unread: Collection[str],
    statuses: Collection[str],
    keywords: Keywords,
    all_opted_out: bool,
) -> Survey:
    named = set(filter(columns.is_about_consent, unread))

    @lru_cache(maxsize=4096)
    def doubt(column: str, text: str) -> str | None:
        if is_nothing(text):
            return None
        if all_opted_out:
            is_in = cells.standing(text) is False and text.lower() != "active"
            return "it has a yes or a no" if is_in or (column in named and cells.is_verdict(text)) else None
        if column in statuses:
            return "it is neither subscribed nor unsubscribed" if cells.standing(text) is None else None
        if column in named:
            return "it has a value, and its name suggests consent"
        return "it has a word for opting out" if keywords.opts_out(text) or cells.standing(text) else None

    orders: set[cells.Order | None] = set()
    doubts: dict[str, str] = {}
    watched = (*unread, *statuses)
    for number, row, _ in _readable(rows) if dated or watched else ():
        for column in dated:
            orders.add(cells.order_shown(row[column]))
        for column in watched:
            text = row[column][:_LONGEST_KEYWORD]
            if text and column not in doubts and (why := doubt(column, text)):
                doubts[column] = f"in row {number} {why}"
    orders.discard(None)
    return Survey(orders.pop() if len(orders) == 1 else None, doubts)


def _readable(rows: Iterable[Row]) -> Iterator[Row]:
    with suppress(BadFile):  # reported when the loading gets there
        yield from (row for row in rows if not row.problem)
