"""One run of a transaction, on a guess of what the store holds. `lua/transaction.lua` is its other half."""

import asyncio
import struct
from collections.abc import Callable, Collection
from typing import Any

import msgspec

from gateway.clock import NEVER
from gateway.ledger import Charge, Fit
from gateway.store.base import Transaction
from gateway.store.redis.arguments import Arguments
from gateway.store.redis.memory import Memory, Record

_EXPIRY = struct.Struct(">d")
_NO_VALUE = 0
_FIT_SIZE = 4  # items in an answer: see `measure` in lua/fit.lua
_NONE_FULL: dict[str, int] = {}  # never written to

_decode = msgspec.msgpack.Decoder().decode


class Truth(msgspec.Struct):
    """What a run's reads should have given."""

    records: dict[str, Record]
    fronts: dict[str, list[str]]
    fits: list[tuple[Charge, dict[str, int]]]
    found_full: bool  # a ledger that was guessed to have room


class Guess(Transaction, msgspec.Struct, kw_only=True):
    decide: Callable[[Transaction], object]
    memory: Memory
    truth: Truth | None  # what the run before this one learned
    answer: asyncio.Future[Any]  # the script's
    result: object = None
    error: Exception | None = None  # raised only if the guess proves right
    _number: int = 0
    _record_reads: dict[str, bytes | None] = {}
    _front_reads: dict[str, list[str]] = {}
    _measures: list[tuple[Charge, dict[str, int], Fit]] = []  # with the ledgers that were guessed full

    def _read(self, key: str) -> bytes | None:
        if key in self._record_reads:
            return self._record_reads[key]
        known = self.memory.records.get(key, self.truth.records.get(key) if self.truth else None)
        value = self._record_reads[key] = known[0] if known and known[1] > self.now else None
        return value

    def _read_many(self, keys: Collection[str]) -> dict[str, bytes]:
        return {key: value for key in keys if (value := self._read(key)) is not None}

    def fronts(self, keys: Collection[str]) -> dict[str, list[str]]:
        reads = self._front_reads
        for key in keys:
            if key not in reads:
                reads[key] = (
                    self.memory.fronts.get(key, self.truth.fronts.get(key) if self.truth else None) or []
                )
        return {key: reads[key].copy() for key in keys if reads[key]}

    def measure(self, charge: Charge) -> Fit:
        may_be_full = self.truth or self.memory.full or charge.cost > charge.max
        full = self._guess_full(charge) if may_be_full else _NONE_FULL
        self._measures.append((charge, full, fit := Fit({**full})))
        return fit

    def _guess_full(self, charge: Charge) -> dict[str, int]:
        if charge.cost > charge.max:
            return dict.fromkeys(charge.keys, NEVER)
        full: dict[str, int] = {}
        if self.truth:
            for earlier, times in self.truth.fits:
                if times and _repeats(charge, earlier):
                    full.update((key, times[key]) for key in charge.keys if times.get(key, 0) > charge.at)
        else:
            for key in charge.keys:
                if (seen := self.memory.full.get(key)) and seen[1] > charge.at and _repeats(charge, seen[0]):
                    full[key] = seen[1]
        return full

    def run(self) -> bool:
        """Whether there is anything for the server to check or write."""
        try:
            self.result = self.decide(self)
        except Exception as error:
            self.error = error
            for writes in (self.records, self.members, self.folds, self.clears, self.entries):
                writes.clear()
        if self.truth and self._is_proven(self.truth):
            return False
        self._send_off()
        return True

    def _is_proven(self, truth: Truth) -> bool:
        """Whether this run only read, and only what the script before it found."""
        return (
            not (self._measures or self.records or self.members or self.folds or self.clears or self.entries)
            and all(
                k in truth.records and _value(truth.records[k]) == v for k, v in self._record_reads.items()
            )
            and self._front_reads.items() <= truth.fronts.items()
        )

    def _send_off(self) -> None:
        """From here on, other transactions guess that this one's writes are made."""
        memory, size = self.memory, 0
        self._number = memory.transactions_sent = memory.transactions_sent + 1
        for record in self.records.values():
            if record:
                size += len(record[0])
        memory.records.assume(self.records, size)
        if self._front_reads or memory.fronts:
            self._assume_fronts()

    def describe(self, arguments: Arguments) -> None:
        """Add it to a script's request, as `lua/transaction.lua` lays it out."""
        request, values = arguments.request, arguments.values
        records, sets, ledgers = arguments.records, arguments.sets, arguments.ledgers
        start = len(request)
        # Times that other transactions learned may be old. Those of this one's last run are as good as any.
        request += 0, self.now, self.truth is None, len(self._record_reads)
        for key, value in self._record_reads.items():
            if value is None:
                request += records[key], _NO_VALUE
            else:
                values.append(value)
                request += records[key], len(values)
        request.append(len(self._front_reads))
        for key, front in self._front_reads.items():
            request += (sets[key], *front, False, False)[:3]
        request.append(len(self._measures))
        for charge, full, _ in self._measures:
            request += charge.cost, charge.max, charge.at, charge.window, charge.grain, charge.forget
            request += charge.period_start is not None and charge.period_start, len(charge.keys)
            for key in charge.keys:
                request += ledgers[key], key in full and full[key]

        request += len(self.records), len(self.members), len(self.folds), len(self.clears), len(self.entries)
        for key, record in self.records.items():
            if record:
                values.append(record[0])
                request += records[key], len(values), record[1]
            else:
                request += records[key], _NO_VALUE, 0
        for (key, member), expires in self.members.items():
            request += sets[key], member, expires or False
        for source, target in self.folds:
            request += ledgers[source], ledgers[target]
        for key, through in self.clears:
            request += ledgers[key], through
        for entry in self.entries:
            request += entry.stamp, entry.weight, entry.expires, len(entry.keys)
            for key in entry.keys:
                request.append(ledgers[key])
        request[start] = len(request) - start

    def takes_room(self) -> bool:
        return bool(self.entries or any(self.records.values()) or any(self.members.values()) or self.folds)

    def _assume_fronts(self) -> None:
        known = self.memory.fronts
        for (key, member), expires in self.members.items():
            if (front := known.get(key, None)) is not None or key in self._front_reads:
                others = set(self._front_reads[key] if front is None else front) - {member}
                front = sorted(others if expires is None else others | {member})[:2]
                known.assume({key: front}, sum(map(len, front)))

    def confirm(self, reply: bytes) -> object:
        """The guess was right: complete each `Fit`, and return or raise what `decide` did."""
        if self._measures:
            found, at = _decode(reply), 0
            for charge, _, fit in self._measures:
                if found[at]:
                    fit.full.update(full := _full(charge, found[at]))
                    self._note_fit(charge, full)
                if used := found[at + 1]:
                    fit.used, fit.fullest, fit.frees_at = used, charge.keys[found[at + 2]], found[at + 3]
                at += _FIT_SIZE
        if self.error:
            raise self.error
        return self.result

    def learn(self, reply: list[Any]) -> Truth:
        """The guess was wrong: correct the memory, both of what was read and of what was never written."""
        memory, asked, latest = self.memory, self._number, self.memory.transactions_sent
        fits, fronts = _decode(reply[0])
        truth = Truth({}, dict(zip(self._front_reads, fronts, strict=True)), [], found_full=False)

        for (key, guessed), stored in zip(self._record_reads.items(), reply[1:], strict=True):
            truth.records[key] = record = unpack_record(stored)
            if _value(record) != guessed or key in self.records:
                memory.records.correct(key, record, asked, latest)
        for key in self.records.keys() - truth.records.keys():
            memory.records.correct(key, None, asked, latest)

        changed_sets = {key for key, _ in self.members}
        for key, front in truth.fronts.items():
            if front != self._front_reads[key] or key in changed_sets:
                memory.fronts.correct(key, front, asked, latest)

        for (charge, guessed_full, _), found in zip(self._measures, fits[::_FIT_SIZE], strict=True):
            truth.fits.append((charge, full := _full(charge, found or [])))
            truth.found_full |= not full.keys() <= guessed_full.keys()
            self._note_fit(charge, full)
        return truth

    def _note_fit(self, charge: Charge, full: dict[str, int]) -> None:
        if len(charge.keys) == 1 and charge.at <= self.now:
            self.memory.note_fit(charge, full)


def unpack_record(stored: bytes | None) -> Record:
    return (stored[_EXPIRY.size :], int(_EXPIRY.unpack_from(stored)[0])) if stored else None


def _value(record: Record) -> bytes | None:
    return record[0] if record else None


def _full(charge: Charge, found: list[int]) -> dict[str, int]:
    """From each full ledger's place in the charge, followed by when it will have room."""
    return {charge.keys[found[at]]: found[at + 1] for at in range(0, len(found), 2)}


def _repeats(charge: Charge, earlier: Charge) -> bool:
    """A ledger that refused `earlier` also refuses such a charge, until the moment it named."""
    return (
        charge.at >= earlier.at
        and charge.cost == earlier.cost
        and charge.max == earlier.max
        and charge.window == earlier.window
        and charge.grain == earlier.grain
        and charge.period_start == earlier.period_start
    )
