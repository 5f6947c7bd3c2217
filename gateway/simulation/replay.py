"""What a policy file would have done to past traffic.

Results go to a scratch database as they come, since one deferred line can keep a million others waiting for
their turn to be printed.
"""

import itertools
import sqlite3
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gateway import written
from gateway.clock import HOUR
from gateway.config.model import Config
from gateway.message.record import DEFERRED, SENT, Message
from gateway.simulation import outcomes, virtual_time
from gateway.simulation.simulator import Answer, Peak, Simulator, read_webhook, simulate
from gateway.simulation.traffic import BadTraffic, Line
from gateway.wire import Unreadable

_LINES_PER_SWEEP = 2000
_ANSWERS_PER_WRITE = 500
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE answers (line INTEGER PRIMARY KEY, arrived, status, policy, sent_at, deferred_as);
    CREATE TABLE ends (id TEXT PRIMARY KEY, status, policy, sent_at) WITHOUT ROWID;
    CREATE TABLE sends (send_id TEXT PRIMARY KEY, id) WITHOUT ROWID;
"""
_SEND = "SELECT id FROM sends WHERE send_id = ?"
_FATES = """
    SELECT line, arrived, coalesce(ends.status, answers.status), coalesce(ends.policy, answers.policy),
           coalesce(ends.sent_at, answers.sent_at)
    FROM answers LEFT JOIN ends ON ends.id = deferred_as ORDER BY line
"""


class Fate(NamedTuple):
    line: int
    arrived: int
    status: str
    policy: str | None  # the one that stopped, delayed or trimmed it
    sent_at: int | None

    @property
    def delay(self) -> int:
        return self.sent_at - self.arrived if self.sent_at else 0


class Replay:
    """One run. It keeps its files in `folder`, and must be closed."""

    def __init__(self, config: Config, folder: Path, *, subscribers: int | None = None) -> None:
        self.config = config
        self.peaks: dict[str, Peak] = {}
        self.decisions: Counter[tuple[str, str]] = Counter()
        self.trimmed: Counter[str] = Counter()  # recipients trimmed from a send, by how they ended
        self.trimmed_by: Counter[str] = Counter()  # the same, by the last policy to hold them
        self.unrouted = 0
        self._folder = folder
        self._subscribers = subscribers
        self._answers: list[tuple[object, ...]] = []  # not written yet
        self._db = sqlite3.connect(folder / "fates.db")
        self._db.executescript(_SCHEMA)

    def run(self, lines: Iterator[tuple[int, int, Line]]) -> None:
        """Raises BadTraffic."""
        if first := next(lines, None):
            virtual_time.run(self._run(first[1], itertools.chain([first], lines)))

    def fates(self) -> Iterator[Fate]:
        """In the order of their lines."""
        return map(Fate._make, self._db.execute(_FATES))

    def close(self) -> None:
        self._db.close()

    async def _run(self, start: int, lines: Iterator[tuple[int, int, Line]]) -> None:
        async with simulate(
            self.config,
            start,
            self._ended,
            subscribers=self._subscribers,
            store_file=self._folder / "store.db",
        ) as simulator:
            for count, (number, at, line) in enumerate(lines, 1):
                await simulator.advance_to(at)
                try:
                    await self._play(simulator, number, line)
                except Unreadable as error:
                    raise BadTraffic(number, error.reason) from None
                if count % _LINES_PER_SWEEP == 0:
                    await simulator.forget_expired()
            await simulator.empty_outbox(look_every=HOUR)
            self._write_answers()
            self.peaks, self.decisions = simulator.peaks, simulator.decisions
            self.unrouted = simulator.unrouted

    async def _play(self, simulator: Simulator, number: int, line: Line) -> None:
        upstream = simulator.upstream(line.upstream)
        if line.path is None:
            if not line.is_receipt:
                await simulator.receive(upstream, read_webhook(upstream, line.webhook))
            elif upstream.config.webhook or line.receipt == outcomes.REFUSED:
                for (message_id,) in self._db.execute(_SEND, (line.send_id,)).fetchall():
                    await simulator.give_outcome(message_id, line.receipt)
            self._note(Fate(number, simulator.clock.now(), "received", None, None))
        else:
            request = written.request(upstream, line.method, line.path, line.headers or {}, line.body)
            message_id = await simulator.submit(upstream, request, partial(self._answered, number))
            if isinstance(line.send_id, str):
                self._db.execute("INSERT OR REPLACE INTO sends VALUES (?, ?)", (line.send_id, message_id))

    def _answered(self, number: int, answer: Answer) -> None:
        status = str(answer.result.status)
        policy = answer.policy if answer.policy and status != "replayed" else None
        fate = Fate(number, answer.arrived, status, policy, answer.at if status == SENT else None)
        self._note(fate, deferred_as=answer.result.id if status == DEFERRED else None)

    def _note(self, fate: Fate, deferred_as: str | None = None) -> None:
        self._answers.append((*fate, deferred_as))
        if len(self._answers) >= _ANSWERS_PER_WRITE:
            self._write_answers()

    def _write_answers(self) -> None:
        self._db.executemany("INSERT INTO answers VALUES (?, ?, ?, ?, ?, ?)", self._answers)
        self._answers.clear()

    def _ended(self, message: Message) -> None:
        if not message.parent:
            sent_at = message.updated if message.status is SENT else None
            end = (message.id, message.status.value, message.policy or None, sent_at)
            self._db.execute("INSERT OR REPLACE INTO ends VALUES (?, ?, ?, ?)", end)
        elif message.status is not DEFERRED:
            self.trimmed[message.status.value] += len(message.recipients)
            self.trimmed_by[message.policy] += len(message.recipients)
