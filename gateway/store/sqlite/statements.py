"""Running SQL for many rows at once."""

import sqlite3
from collections.abc import Collection, Sequence

import orjson


class Statements:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.execute = db.cursor().execute
        self._execute_many = db.cursor().executemany
        self.rows_written = 0

    def write(self, statement: str, rows: Collection[Sequence[object]]) -> None:
        if rows:
            self.rows_written += len(rows)
            self._execute_many(statement, rows)


def json_list(keys: Collection[str]) -> str:
    """For `json_each`. In order, so that the lookups walk each page once."""
    return orjson.dumps(sorted(keys)).decode()
