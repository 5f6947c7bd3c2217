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
        self.rows_added: Counter[str] = Counter()  # by table, or replaced; since the last sweep

    def write(self, statement: str, rows: Collection[Sequence[object]]) -> None:
        if rows:
            self._execute_many(statement, rows)

    def add(self, table: str, statement: str, rows: Collection[Sequence[object]]) -> None:
        self.rows_added[table] += len(rows)
        self.write(statement, rows)


def json_list(keys: Collection[str]) -> str:
    """For `json_each`. In order, so that the lookups walk each page once."""
    return orjson.dumps(sorted(keys)).decode()
