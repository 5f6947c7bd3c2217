"""The three tables, behind a write buffer that turns a group of transactions into a few statements."""

import sqlite3
from collections import defaultdict
from collections.abc import Collection
from operator import itemgetter

import orjson

from gateway.clock import NEVER
from gateway.ledger import Charge, Entry, Fit, Ledger
from gateway.store.base import Transaction

# A long ledger is kept in memory, so that a decision does not read it again. Short ones are the many.
_LONG_LEDGER = 16
_LONG_LEDGERS_KEPT = 512
# So are the latest records, since a message is read back a moment after it is written.
_SMALL_RECORD = 4096
_RECENT_RECORDS = 4096

_ADD_ENTRIES = """
    ON CONFLICT DO UPDATE SET weight = weight + excluded.weight, expires = max(expires, excluded.expires)
"""


class Tables:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._execute = db.cursor().execute
        self._execute_many = db.cursor().executemany
        self._records: dict[str, tuple[bytes, int] | None] = {}
        self._members: dict[tuple[str, str], int | None] = {}
        self._entries: dict[str, dict[int, tuple[str, int, int, int]]] = {}  # by ledger and stamp
        self._recent: dict[str, tuple[bytes, int] | None] = {}  # small records, as the file has them
        self._long_ledgers: dict[str, Ledger] = {}
        self.rows_written = 0

    def record(self, key: str, now: int) -> bytes | None:
        if key in self._records:
            row = self._records[key]
        elif key in self._recent:
            row = self._recent[key]
        else:
            row = self._execute("SELECT value, expires FROM records WHERE key = ?", (key,)).fetchone()
            if row is None or len(row[0]) < _SMALL_RECORD:
                self._recent[key] = row
        return row[0] if row and row[1] > now else None

    def records(self, keys: Collection[str], now: int) -> dict[str, bytes]:
        self._flush_records()
        return dict(
            self._execute(
                """SELECT r.key, r.value FROM json_each(?) AS k CROSS JOIN records AS r ON r.key = k.value
                   WHERE r.expires > ?""",
                (_json(keys), now),
            )
        )

    def members(self, key: str, after: str, before: str, limit: int, reverse: bool, now: int) -> list[str]:
        self._flush_members()
        rows = self._execute(
            f"""SELECT member FROM members WHERE key = ? AND member > ? AND member < ? AND expires > ?
                ORDER BY member {"DESC" if reverse else ""} LIMIT ?""",
            (key, after, before or b"", now, limit),  # a blob sorts after all text
        )
        return [member for (member,) in rows]

    def fronts(self, keys: Collection[str], now: int) -> dict[str, list[str]]:
        if len(keys) > 2:
            self._flush_members()
            rows = self._execute(
                "SELECT k.value FROM json_each(?) AS k WHERE EXISTS (SELECT 1 FROM members WHERE key = k.value)",
                (_json(keys),),
            )
            keys = [key for (key,) in rows]
        return {key: front for key in keys if (front := self.members(key, "", "", 2, False, now))}

    def measure(self, charge: Charge, now: int) -> Fit:
        fit = Fit(dict.fromkeys(charge.keys, NEVER) if charge.cost > charge.max else {})
        for key, ledger in self._ledgers(charge, now).items():
            used, fits_at, frees_at = ledger.measure(charge)
            if fits_at > charge.at:
                fit.full[key] = fits_at
            if used > fit.used:
                fit.used, fit.fullest, fit.frees_at = used, key, frees_at
        return fit

    def _ledgers(self, charge: Charge, now: int) -> dict[str, Ledger]:
        """Those of the charge's ledgers that have entries."""
        if len(charge.keys) != 1:
            return self._crowded_ledgers(charge, now)

        key = charge.keys[0]
        if ledger := self._long_ledgers.get(key):
            ledger.forget(charge.forget)
            return {key: ledger}
        if key in self._entries:
            self._flush_entries()
        rows = self._execute(
            "SELECT stamp, weight FROM entries WHERE key = ? AND stamp > ? AND expires > ?",
            (key, charge.forget, now),
        ).fetchall()
        if not rows:
            return {}
        ledger = Ledger(rows)
        if len(rows) >= _LONG_LEDGER or rows[0][1] >= _LONG_LEDGER:
            if len(self._long_ledgers) >= _LONG_LEDGERS_KEPT:
                del self._long_ledgers[next(iter(self._long_ledgers))]
            self._long_ledgers[key] = ledger
        return {key: ledger}

    def _crowded_ledgers(self, charge: Charge, now: int) -> dict[str, Ledger]:
        """Of thousands, only those that may be full are worth reading entry by entry, and the fullest."""
        self._flush_entries()
        totals = self._execute(
            """SELECT e.key, sum(weight) FROM json_each(?) AS k CROSS JOIN entries AS e ON e.key = k.value
               WHERE stamp > ? AND expires > ? GROUP BY k.rowid""",
            (_json(charge.keys), charge.forget, now),
        ).fetchall()
        room = charge.max - charge.cost
        crowded = [key for key, total in totals if total > room] or [
            max(totals, key=itemgetter(1), default=("",))[0]
        ]
        ledgers: dict[str, Ledger] = defaultdict(Ledger)
        for key, stamp, weight in self._execute(
            """SELECT e.key, stamp, weight FROM json_each(?) AS k CROSS JOIN entries AS e ON e.key = k.value
               WHERE stamp > ? AND expires > ?""",
            (_json(crowded), charge.forget, now),
        ):
            ledgers[key].add(stamp, weight)
        return ledgers

    def apply(self, tx: Transaction) -> None:
        self._records.update(tx.records)
        self._members.update(tx.members)
        for source, target in tx.folds:
            self._fold(source, target)
        for key, through in tx.clears:
            self._clear(key, through)
        for entry in tx.entries:
            self._enter(entry)

    def _fold(self, source: str, target: str) -> None:
        self._flush_entries()
        self._long_ledgers.pop(target, None)
        self._execute(
            f"INSERT INTO entries SELECT ?, stamp, weight, expires FROM entries WHERE key = ? {_ADD_ENTRIES}",
            (target, source),
        )
        self._clear(source, NEVER)

    def _clear(self, key: str, through: int) -> None:
        self._flush_entries()
        self._long_ledgers.pop(key, None)
        self._execute("DELETE FROM entries WHERE key = ? AND stamp <= ?", (key, through))

    def _enter(self, entry: Entry) -> None:
        keys, stamp, weight, expires = entry.keys, entry.stamp, entry.weight, entry.expires
        if len(keys) == 1 and weight > 0:
            key = keys[0]
            if key in self._long_ledgers:
                self._long_ledgers[key].add(stamp, weight)
            if (rows := self._entries.get(key)) is None:
                rows = self._entries[key] = {}
            elif row := rows.get(stamp):
                weight, expires = weight + row[2], max(expires, row[3])
            rows[stamp] = (key, stamp, weight, expires)
            return

        for key in self._long_ledgers.keys() & keys:
            self._long_ledgers[key].add(stamp, weight)
        if weight < 0:
            self._flush_entries()
            refunds = [(-weight, key, stamp) for key in keys]
            self._execute_many("DELETE FROM entries WHERE weight <= ? AND key = ? AND stamp = ?", refunds)
            self._execute_many("UPDATE entries SET weight = weight - ? WHERE key = ? AND stamp = ?", refunds)
        elif weight:
            self.rows_written += len(keys)
            self._execute(
                f"INSERT INTO entries SELECT value, ?, ?, ? FROM json_each(?) WHERE true {_ADD_ENTRIES}",
                (stamp, weight, expires, _json(keys)),
            )

    def prolong(self, prefix: str, extra: int, now: int) -> None:
        self._flush_entries()
        self._execute(
            "UPDATE entries SET expires = expires + ? WHERE key >= ? AND key < ? AND expires > ?",
            (extra, prefix, prefix + "\U0010ffff", now),
        )

    def flush(self) -> None:
        self._flush_records()
        self._flush_members()
        self._flush_entries()

    def discard(self) -> None:
        """Forget everything that the file may not have."""
        self._records.clear()
        self._members.clear()
        self._entries.clear()
        self._long_ledgers.clear()
        self._recent.clear()

    def _flush_records(self) -> None:
        if records := self._records:
            self._write(
                "REPLACE INTO records VALUES (?, ?, ?)", [(k, r[1], r[0]) for k, r in records.items() if r]
            )
            self._write("DELETE FROM records WHERE key = ?", [(k,) for k, r in records.items() if not r])
            for key, row in records.items():
                if row is None or len(row[0]) < _SMALL_RECORD:
                    self._recent[key] = row
                else:
                    self._recent.pop(key, None)
            records.clear()
        if len(self._recent) > _RECENT_RECORDS:
            self._recent.clear()

    def _flush_members(self) -> None:
        if members := self._members:
            self._write(
                "REPLACE INTO members VALUES (?, ?, ?)", [(k, m, e) for (k, m), e in members.items() if e]
            )
            self._write(
                "DELETE FROM members WHERE key = ? AND member = ?", [k for k, e in members.items() if not e]
            )
            members.clear()

    def _flush_entries(self) -> None:
        if self._entries:
            rows = [row for ledger in self._entries.values() for row in ledger.values()]
            self._write(f"INSERT INTO entries VALUES (?, ?, ?, ?) {_ADD_ENTRIES}", rows)
            self._entries.clear()

    def _write(self, statement: str, rows: Collection[tuple[object, ...]]) -> None:
        if rows:
            self.rows_written += len(rows)
            self._execute_many(statement, rows)


def _json(keys: Collection[str]) -> str:
    """In order, so that the lookups walk each page once."""
    return orjson.dumps(sorted(keys)).decode()
