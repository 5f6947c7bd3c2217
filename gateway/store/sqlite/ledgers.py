"""Ledgers, as one row for each entry.

Two things keep a decision quick. A long ledger is held in memory, so that it is not read again. And an entry
for thousands of ledgers, whose rows would be spread over as many pages, is first stored as a few `batches`;
each is turned into rows by the sweep, or sooner if one of its ledgers is needed.
"""

from collections import defaultdict
from collections.abc import Collection
from operator import itemgetter
from typing import Any

import orjson

from gateway.clock import NEVER
from gateway.ledger import Charge, Entry, Fit, Ledger
from gateway.store.sqlite.statements import Statements, json_list

_LONG = 16
_LONG_KEPT = 512
_BATCH = 500
_EMPTY = Ledger()

_ADDING = (
    "ON CONFLICT DO UPDATE SET weight = weight + excluded.weight, expires = max(expires, excluded.expires)"
)
_OF_KEYS = "FROM json_each(?) AS k CROSS JOIN entries AS e ON e.key = k.value WHERE stamp > ? AND expires > ?"


class Ledgers:
    def __init__(self, sql: Statements) -> None:
        self._sql = sql
        self._unwritten: list[list[Any]] = []  # rows
        self._last_unwritten: dict[str, list[Any]] = {}  # by ledger
        self._long: dict[str, Ledger] = {}
        self._batch_by_key: dict[str, int] | None = None  # None until read from the file

    def measure(self, charge: Charge, now: int) -> Fit:
        if len(charge.keys) != 1:
            return self._measure_many(charge, now)
        key = charge.keys[0]
        used, fits_at, frees_at = (self._long.get(key) or self._read(key, charge.forget, now)).measure(charge)
        return Fit({key: fits_at} if fits_at > charge.at else {}, used, key if used else "", frees_at)

    def _read(self, key: str, after: int, now: int) -> Ledger:
        if key in self._last_unwritten or key in self._batched():
            self._write_out([key])
        rows = self._sql.execute(
            "SELECT stamp, weight FROM entries WHERE key = ? AND stamp > ? AND expires > ?", (key, after, now)
        ).fetchall()
        if not rows:
            return _EMPTY
        ledger = Ledger(rows)
        if len(rows) >= _LONG or rows[0][1] >= _LONG:
            if len(self._long) >= _LONG_KEPT:
                del self._long[next(iter(self._long))]
            self._long[key] = ledger
        return ledger

    def _measure_many(self, charge: Charge, now: int) -> Fit:
        fit = Fit(dict.fromkeys(charge.keys, NEVER) if charge.cost > charge.max else {})
        for key, ledger in self._crowded(charge, now).items():
            used, fits_at, frees_at = ledger.measure(charge)
            if fits_at > charge.at:
                fit.full[key] = fits_at
            if used > fit.used:
                fit.used, fit.fullest, fit.frees_at = used, key, frees_at
        return fit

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

    def enter(self, entries: list[Entry]) -> None:
        for entry in entries:
            stamp, weight, expires = entry.stamp, entry.weight, entry.expires
            if weight <= 0 or len(entry.keys) > _BATCH:
                self._enter_at_once(entry)
                continue
            for key in entry.keys:
                if key in self._long:
                    self._long[key].add(stamp, weight)
                last = self._last_unwritten.get(key)
                if last and last[1] == stamp and last[3] == expires:
                    last[2] += weight
                else:
                    row = self._last_unwritten[key] = [key, stamp, weight, expires]
                    self._unwritten.append(row)

    def _enter_at_once(self, entry: Entry) -> None:
        for key in self._long.keys() & entry.keys:
            self._long[key].add(entry.stamp, entry.weight)
        if entry.weight < 0:
            self._write_out(entry.keys)
            refunds = [(-entry.weight, key, entry.stamp) for key in entry.keys]
            self._sql.write("DELETE FROM entries WHERE weight <= ? AND key = ? AND stamp = ?", refunds)
            self._sql.write("UPDATE entries SET weight = weight - ? WHERE key = ? AND stamp = ?", refunds)
        elif entry.weight:
            self._store_batches(entry)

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
            self._sql.add("entries", f"INSERT INTO entries VALUES (?, ?, ?, ?) {_ADDING}", self._unwritten)
            self._unwritten.clear()
            self._last_unwritten.clear()

    def discard(self) -> None:
        self._unwritten.clear()
        self._last_unwritten.clear()
        self._long.clear()
        self._batch_by_key = None

    def unpack_a_batch(self) -> bool:
        """Whether there was one."""
        if (oldest := self._sql.execute("SELECT min(id) FROM batches").get) is not None:
            self._unpack(oldest)
        return oldest is not None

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
            batch = self._sql.execute("INSERT INTO batches VALUES (NULL, ?, ?, ?, ?) RETURNING id", row).get
            self._batched().update(dict.fromkeys(some, batch))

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
        for key in (unpacked := orjson.loads(keys)):
            del batched[key]
        self._sql.growth["entries"] += len(unpacked)
