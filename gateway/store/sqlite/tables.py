"""The tables, behind a write buffer that turns a group of transactions into a few statements."""

from collections.abc import Collection

import apsw

from gateway.ledger import Charge, Fit
from gateway.store.base import Transaction
from gateway.store.sqlite.ledgers import Ledgers
from gateway.store.sqlite.statements import Statements, json_list

# The latest records are kept in memory, since a message is read back a moment after it is written.
_SMALL_RECORD = 4096
_RECENT_RECORDS = 4096


Record = tuple[bytes, int] | None  # its value and expiry, if there is one


class _Recent(dict[str, Record]):
    """Every unwritten record, and some as the file has them."""

    def __init__(self, sql: Statements) -> None:
        self._sql = sql

    def __missing__(self, key: str) -> Record:
        row: Record = self._sql.execute("SELECT value, expires FROM records WHERE key = ?", (key,)).fetchone()
        if row is None or len(row[0]) < _SMALL_RECORD:
            self[key] = row
        return row


class Tables:
    def __init__(self, db: apsw.Connection) -> None:
        self._db = db
        self.sql = Statements(db)
        self.ledgers = Ledgers(self.sql)
        self.recent = _Recent(self.sql)
        self._records: dict[str, Record] = {}
        self._members: dict[tuple[str, str], int | None] = {}

    def records(self, keys: Collection[str], now: int) -> dict[str, bytes]:
        self._flush_records()
        rows = self.sql.execute(
            "SELECT r.key, r.value FROM json_each(?) AS k CROSS JOIN records AS r ON r.key = k.value "
            "WHERE r.expires > ?",
            (json_list(keys), now),
        )
        return dict(rows)

    def members(self, key: str, after: str, before: str, limit: int, reverse: bool, now: int) -> list[str]:
        self._flush_members()
        rows = self.sql.execute(
            f"""SELECT member FROM members WHERE key = ? AND member > ? AND member < ? AND expires > ?
                ORDER BY member {"DESC" if reverse else ""} LIMIT ?""",
            (key, after, before or b"", now, limit),  # a blob sorts after all text
        )
        return [member for (member,) in rows]

    def count(self, key: str, now: int) -> int:
        self._flush_members()
        return count_members(self._db, key, now)

    def fronts(self, keys: Collection[str], now: int) -> dict[str, list[str]]:
        if len(keys) > 2:
            self._flush_members()
            rows = self.sql.execute(
                "SELECT k.value FROM json_each(?) AS k WHERE EXISTS (SELECT 1 FROM members WHERE key = k.value)",
                (json_list(keys),),
            )
            keys = [key for (key,) in rows]
        return {key: front for key in keys if (front := self.members(key, "", "", 2, False, now))}

    def apply(self, tx: Transaction) -> None:
        self._records |= tx.records
        self.recent |= tx.records
        self._members |= tx.members
        for source, target in tx.folds:
            self.ledgers.fold(source, target)
        for key, through in tx.clears:
            self.ledgers.clear(key, through)
        if tx.entries:
            self.ledgers.enter(tx.entries)

    def flush(self) -> None:
        self._flush_records()
        self._flush_members()
        self.ledgers.flush()

    def discard(self) -> None:
        """Forget everything that the file may not have."""
        self._records.clear()
        self._members.clear()
        self.recent.clear()
        self.ledgers.discard()

    def _flush_records(self) -> None:
        written, deleted = [], []
        for key, row in self._records.items():
            if row is None:
                deleted.append((key,))
                continue
            value, expires = row
            written.append((key, expires, value))
            if len(value) >= _SMALL_RECORD:
                del self.recent[key]
        self.sql.add(
            "records",
            "INSERT INTO records VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET expires = excluded.expires, value = excluded.value",
            written,
        )
        self.sql.remove("records", "DELETE FROM records WHERE key = ?", deleted)
        self._records.clear()
        if len(self.recent) > _RECENT_RECORDS:
            self.recent.clear()

    def _flush_members(self) -> None:
        if members := self._members:
            added, removed = [], []
            for place, expires in members.items():
                if expires:
                    added.append((*place, expires))
                else:
                    removed.append(place)
            self.sql.add("members", "REPLACE INTO members VALUES (?, ?, ?)", sorted(added))
            self.sql.remove("members", "DELETE FROM members WHERE key = ? AND member = ?", removed)
            members.clear()


class SqliteTransaction(Transaction, kw_only=True):
    tables: Tables

    def fronts(self, keys: Collection[str]) -> dict[str, list[str]]:
        return self.tables.fronts(keys, self.now)

    def measure(self, charge: Charge) -> Fit:
        return self.tables.ledgers.measure(charge, self.now)

    def _read(self, key: str) -> bytes | None:
        row = self.tables.recent[key]
        return row[0] if row and row[1] > self.now else None

    def _read_many(self, keys: Collection[str]) -> dict[str, bytes]:
        return self.tables.records(keys, self.now)


def count_members(db: apsw.Connection, key: str, now: int) -> int:
    query = "SELECT count(*) FROM members WHERE key = ? AND expires > ?"
    count: int = db.execute(query, (key, now)).get
    return count
