"""One run of a transaction, on a guess of what the store holds. `lua/transaction.lua` is its other half."""

import struct
from collections.abc import Callable, Collection, Sequence
from typing import Any

import msgspec

from gateway.clock import NEVER
from gateway.ledger import Charge, Fit
from gateway.store.base import Transaction
from gateway.store.redis.memory import Memory

_ABSENT = (None, 0)
_EXPIRY = struct.Struct(">d")
_NO_VALUE = 0

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder().decode


class Truth(msgspec.Struct):
    """What a run's reads should have given."""

    records: dict[str, tuple[bytes | None, int]]
    fronts: dict[str, list[str]]
    fits: list[tuple[Charge, dict[str, int]]]
    found_full: bool  # a ledger that was guessed to have room


class Guess(Transaction, msgspec.Struct, kw_only=True):
    decide: Callable[[Transaction], object]
    memory: Memory
    truth: Truth | None  # what the run before this one learned
    result: object = None
    error: Exception | None = None  # raised only if the guess proves right
    arguments: Sequence[bytes] = ()  # the script's; none if there is nothing to check or write
    _number: int = 0
    _record_reads: dict[str, bytes | None] = {}
    _front_reads: dict[str, list[str]] = {}
    _charges: list[Charge] = []
    _guessed_full: list[dict[str, int]] = []
    _fits: list[Fit] = []

    def _read(self, key: str) -> bytes | None:
        if key in self._record_reads:
            return self._record_reads[key]
        known = self.memory.records.get(key) or (self.truth and self.truth.records.get(key))
        value = self._record_reads[key] = known[0] if known and known[1] > self.now else None
        return value

    def _read_many(self, keys: Collection[str]) -> dict[str, bytes]:
        return {key: value for key in keys if (value := self._read(key)) is not None}

    def fronts(self, keys: Collection[str]) -> dict[str, list[str]]:
        reads = self._front_reads
        for key in keys:
            if key not in reads:
                known = self.memory.fronts.get(key)
                if known is None and self.truth:
                    known = self.truth.fronts.get(key)
                reads[key] = known or []
        return {key: reads[key].copy() for key in keys if reads[key]}

    def measure(self, charge: Charge) -> Fit:
        full: dict[str, int] = {}
        if charge.cost > charge.max:
            full = dict.fromkeys(charge.keys, NEVER)
        elif self.truth:
            for earlier, times in self.truth.fits:
                if times and _repeats(charge, earlier):
                    full.update((key, times[key]) for key in charge.keys if times.get(key, 0) > charge.at)
        elif self.memory.full:
            for key in charge.keys:
                if (seen := self.memory.full.get(key)) and seen[1] > charge.at and _repeats(charge, seen[0]):
                    full[key] = seen[1]
        self._charges.append(charge)
        self._guessed_full.append(full)
        self._fits.append(fit := Fit(full.copy()))
        return fit

    def run(self) -> None:
        try:
            self.result = self.decide(self)
        except Exception as error:
            self.error = error
            for writes in (self.records, self.members, self.folds, self.clears, self.entries):
                writes.clear()
        if not (self.truth and self._is_proven(self.truth)):
            self.arguments = self._send_off()

    def _is_proven(self, truth: Truth) -> bool:
        """Whether this run only read, and only what the script before it found."""
        return (
            not (self._charges or self.records or self.members or self.folds or self.clears or self.entries)
            and all(k in truth.records and truth.records[k][0] == v for k, v in self._record_reads.items())
            and self._front_reads.items() <= truth.fronts.items()
        )

    def _send_off(self) -> list[bytes]:
        """From here on, other transactions guess that this one's writes are made."""
        memory = self.memory
        self._number = memory.scripts_sent = memory.scripts_sent + 1
        arguments = [b""]
        reads: list[str | int] = []
        for key, value in self._record_reads.items():
            if value is None:
                reads += key, _NO_VALUE
            else:
                reads += key, len(arguments)
                arguments.append(value)
        writes: list[str | int] = []
        for key, record in self.records.items():
            if record:
                writes += key, len(arguments), record[1]
                arguments.append(record[0])
                memory.records.assume(key, record, len(record[0]))
            else:
                writes += key, _NO_VALUE, 0
                memory.records.assume(key, _ABSENT, 0)
        members: list[str | int] = []
        for (key, member), expires in self.members.items():
            members += key, member, expires or False
        if self._front_reads or memory.fronts:
            self._assume_fronts()
        # Times that other transactions learned may be old. Those of this one's last run are as good as any.
        check_times = self.truth is None
        guesses = self._guessed_full if any(self._guessed_full) else None
        checks = reads, self._front_reads, self._charges, guesses, check_times
        changes = writes, members, self.folds, self.clears, self.entries
        parts = [part or False for part in checks + changes]
        arguments[0] = _encode((self.now, len(arguments) - 1, *parts))
        return arguments

    def declare(self, records: set[str], sets: set[str], ledgers: set[str]) -> None:
        """Add the names of all that it reads or writes."""
        records.update(self._record_reads, self.records)
        sets.update(self._front_reads)
        for name, _ in self.members:
            sets.add(name)
        for charge in self._charges:
            ledgers.update(charge.keys)
        for entry in self.entries:
            ledgers.update(entry.keys)
        if self.folds or self.clears:
            ledgers.update(*self.folds, dict(self.clears))

    def takes_room(self) -> bool:
        return bool(self.entries or any(self.records.values()) or any(self.members.values()) or self.folds)

    def _assume_fronts(self) -> None:
        known = self.memory.fronts
        for (key, member), expires in self.members.items():
            if (front := known.get(key)) is not None or key in self._front_reads:
                others = set(self._front_reads[key] if front is None else front) - {member}
                front = sorted(others if expires is None else others | {member})[:2]
                known.assume(key, front, sum(map(len, front)))

    def confirm(self, reply: bytes) -> object:
        """The guess was right: complete each `Fit`, and return or raise what `decide` did."""
        if self._charges:
            for charge, fit, found in zip(self._charges, self._fits, _decode(reply), strict=True):
                full, fit.used, fit.fullest, fit.frees_at = found
                if full:
                    fit.full.update(full)
                    self._note_fit(charge, full)
        if self.error:
            raise self.error
        return self.result

    def learn(self, reply: list[Any]) -> Truth:
        """The guess was wrong: correct the memory, both of what was read and of what was never written."""
        memory, asked, latest = self.memory, self._number, self.memory.scripts_sent
        fits, fronts = _decode(reply[0])
        fronts = dict(fronts)  # Lua packs an empty map as a list
        truth = Truth({}, {key: fronts.get(key, []) for key in self._front_reads}, [], found_full=False)

        for (key, guessed), stored in zip(self._record_reads.items(), reply[1:], strict=True):
            truth.records[key] = record = unpack_record(stored)
            if record[0] != guessed or key in self.records:
                memory.records.correct(key, record, len(stored or b""), asked, latest)
        for key in self.records.keys() - truth.records.keys():
            memory.records.correct(key, _ABSENT, 0, asked, latest)

        changed_sets = {key for key, _ in self.members}
        for key, front in truth.fronts.items():
            if front != self._front_reads[key] or key in changed_sets:
                memory.fronts.correct(key, front, sum(map(len, front)), asked, latest)

        for charge, guessed_full, found in zip(self._charges, self._guessed_full, fits, strict=True):
            truth.fits.append((charge, full := dict(found[0])))
            truth.found_full |= not full.keys() <= guessed_full.keys()
            self._note_fit(charge, full)
        return truth

    def _note_fit(self, charge: Charge, full: dict[str, int]) -> None:
        if len(charge.keys) == 1 and charge.at <= self.now:
            self.memory.note_fit(charge, full)


def unpack_record(stored: bytes | None) -> tuple[bytes | None, int]:
    """Its value and its expiry."""
    return (stored[_EXPIRY.size :], int(_EXPIRY.unpack_from(stored)[0])) if stored else _ABSENT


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
