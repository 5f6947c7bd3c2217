"""Ledgers, as one row for each entry.

Two things keep a decision quick. A long ledger is held in memory, so that it is not read again. And an entry
for thousands of ledgers, whose rows would be spread over as many pages, is first stored as a few `batches`;
each is turned into rows by the sweep, or sooner if one of its ledgers is needed.
"""

from collections import defaultdict
from collections.abc import Collection
from operator import itemgetter

import orjson

from gateway.clock import NEVER
from gateway.ledger import Charge, Entry, Fit, Ledger
from gateway.store.sqlite.statements import Statements, json_list

_LONG = 16
_LONG_KEPT = 512
_BATCH = 500

_ADDING = (
    "ON CONFLICT DO UPDATE SET weight = weight + excluded.weight, expires = max(expires, excluded.expires)"
)
_OF_KEYS = "FROM json_each(?) AS k CROSS JOIN entries AS e ON e.key = k.value WHERE stamp > ? AND expires > ?"


class Ledgers:
    def __init__(self, sql: Statements) -> None:
        self._sql = sql
        self._unwritten: dict[str, dict[int, tuple[str, int, int, int]]] = {}  # rows, by ledger and stamp
        self._long: dict[str, Ledger] = {}
        self._batch_by_key: dict[str, int] | None = None  # None until read from the file

    def measure(self, charge: Charge, now: int) -> Fit:
        fit = Fit(dict.fromkeys(charge.keys, NEVER) if charge.cost > charge.max else {})
        ledgers = self._one(charge, now) if len(charge.keys) == 1 else self._crowded(charge, now)
        for key, ledger in ledgers.items():
            used, fits_at, frees_at = ledger.measure(charge)
            if fits_at > charge.at:
                fit.full[key] = fits_at
            if used > fit.used:
                fit.used, fit.fullest, fit.frees_at = used, key, frees_at
        return fit

    def _one(self, charge: Charge, now: int) -> dict[str, Ledger]:
        key = charge.keys[0]
        if ledger := self._long.get(key):
            ledger.forget(charge.forget)
            return {key: ledger}
        if key in self._unwritten or key in self._batched():
            self._write_out(charge.keys)
        rows = self._sql.execute(
            "SELECT stamp, weight FROM entries WHERE key = ? AND stamp > ? AND expires > ?",
            (key, charge.forget, now),
        ).fetchall()
        if not rows:
            return {}
        ledger = Ledger(rows)
        if len(rows) >= _LONG or rows[0][1] >= _LONG:
            if len(self._long) >= _LONG_KEPT:
                del self._long[next(iter(self._long))]
            self._long[key] = ledger
        return {key: ledger}

    def _crowded(self, charge: Charge, now: int) -> dict[str, Ledger]:
        """Of thousands, only those that may be full are worth reading entry by entry, or else the fullest."""
        self._write_out(charge.keys)
        totals = self._sql.execute(
            f"SELECT e.key, sum(weight) {_OF_KEYS} GROUP BY k.rowid",
            (json_list(charge.keys), charge.forget, now),
        ).fetchall()
        if not totals:
            return {}
        room = charge.max - charge.cost
        crowded = [key for key, total in totals if total > room] or [max(totals, key=itemgetter(1))[0]]
        ledgers: dict[str, Ledger] = defaultdict(Ledger)
        rows = self._sql.execute(
            f"SELECT e.key, stamp, weight {_OF_KEYS}", (json_list(crowded), charge.forget, now)
        )
        for key, stamp, weight in rows:
            ledgers[key].add(stamp, weight)
        return ledgers

    def enter(self, entry: Entry) -> None:
        keys, stamp, weight, expires = entry.keys, entry.stamp, entry.weight, entry.expires
        for key in keys if len(keys) == 1 else self._long.keys() & keys:
            if key in self._long:
                self._long[key].add(stamp, weight)
        if weight < 0:
            self._write_out(keys)
            refunds = [(-weight, key, stamp) for key in keys]
            self._sql.write("DELETE FROM entries WHERE weight <= ? AND key = ? AND stamp = ?", refunds)
            self._sql.write("UPDATE entries SET weight = weight - ? WHERE key = ? AND stamp = ?", refunds)
        elif weight and len(keys) > _BATCH:
            self._store_batches(entry)
        elif weight:
            for key in keys:
                rows = self._unwritten.setdefault(key, {})
                row = rows.get(stamp)
                rows[stamp] = (
                    (key, stamp, weight + row[2], max(expires, row[3]))
                    if row
                    else (key, stamp, weight, expires)
                )

    def fold(self, source: str, target: str) -> None:
        self._write_out([source])
        self._long.pop(target, None)
        self._sql.execute(
            f"INSERT INTO entries SELECT ?, stamp, weight, expires FROM entries WHERE key = ? {_ADDING}",
            (target, source),
        )
        self.clear(source, NEVER)

    def clear(self, key: str, through: int) -> None:
        self._write_out([key])
        self._long.pop(key, None)
        self._sql.execute("DELETE FROM entries WHERE key = ? AND stamp <= ?", (key, through))

    def prolong(self, prefix: str, extra: int, now: int) -> None:
        self._write_out(list(self._batched()))
        self._sql.execute(
            "UPDATE entries SET expires = expires + ? WHERE key >= ? AND key < ? AND expires > ?",
            (extra, prefix, prefix + "\U0010ffff", now),
        )

    def flush(self) -> None:
        if self._unwritten:
            rows = [row for ledger in self._unwritten.values() for row in ledger.values()]
            self._sql.write(f"INSERT INTO entries VALUES (?, ?, ?, ?) {_ADDING}", rows)
            self._unwritten.clear()

    def discard(self) -> None:
        self._unwritten.clear()
        self._long.clear()
        self._batch_by_key = None

    def unpack_a_batch(self) -> bool:
        """Whether there was one."""
        row = self._sql.execute("SELECT min(id) FROM batches").fetchone()
        if row[0] is not None:
            self._unpack(row[0])
        return row[0] is not None

    def _write_out(self, keys: Collection[str]) -> None:
        """Make sure that these ledgers' entries are all rows."""
        self.flush()
        if batched := self._batched():
            for batch in {batched[key] for key in batched.keys() & keys}:
                self._unpack(batch)

    def _batched(self) -> dict[str, int]:
        if self._batch_by_key is None:
            rows = self._sql.execute("SELECT id, keys FROM batches")
            self._batch_by_key = {key: batch for batch, keys in rows for key in orjson.loads(keys)}
        return self._batch_by_key

    def _store_batches(self, entry: Entry) -> None:
        self._write_out(keys := sorted(entry.keys))  # so that no ledger is in two batches
        for start in range(0, len(keys), _BATCH):
            some = keys[start : start + _BATCH]
            row = (entry.stamp, entry.weight, entry.expires, json_list(some))
            batch = self._sql.execute("INSERT INTO batches VALUES (NULL, ?, ?, ?, ?)", row).lastrowid
            self._batched().update(dict.fromkeys(some, batch or 0))

    def _unpack(self, batch: int) -> None:
        batched, execute = self._batched(), self._sql.execute
        *entry, keys = execute(
            "SELECT stamp, weight, expires, keys FROM batches WHERE id = ?", (batch,)
        ).fetchone()
        execute(
            f"INSERT INTO entries SELECT value, ?, ?, ? FROM json_each(?) WHERE true {_ADDING}",
            (*entry, keys),
        )
        execute("DELETE FROM batches WHERE id = ?", (batch,))
        for key in orjson.loads(keys):
            del batched[key]
            self._sql.rows_written += 1
