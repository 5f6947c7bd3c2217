"""Running SQL for many rows at once."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import apsw
import orjson


class Statements:
    def __init__(self, db: apsw.Connection) -> None:
        # One cursor, so that each statement ends the one before: rows left unread would hold the log open.
        cursor = db.cursor()
        self.execute: Callable[..., Any] = cursor.execute
        self._execute_many: Callable[..., Any] = cursor.executemany
        self._changes = db.total_changes
        self.growth: Counter[str] = Counter()  # at most, in rows of each table, since the last sweep

    def write(self, statement: str, rows: Collection[Sequence[object]]) -> None:
        if rows:
            self._execute_many(statement, rows)

    def add(self, table: str, statement: str, rows: Collection[Sequence[object]]) -> None:
        self.growth[table] += len(rows)
        self.write(statement, rows)

    def remove(self, table: str, statement: str, rows: Collection[Sequence[object]]) -> None:
        if rows:
            before = self._changes()
            self._execute_many(statement, rows)
            self.growth[table] -= self._changes() - before


def json_list(keys: Collection[str]) -> str:
    """For `json_each`. In order, so that the lookups walk each page once."""
    return orjson.dumps(sorted(keys)).decode()
